//! One node's calls to the owner of a key.

use atoll_api::internal as wire;
use atoll_api::internal::exporter_client::ExporterClient;
use atoll_core::stored;
use atoll_placement::{Address, AddressRange, Listing, Role, Tenancy};
use atoll_runtime::Error;
use atoll_store::decisions::TransactionId;
use bytes::Bytes;

use super::{Peer, client};
use crate::cache::{Item, Parcel, Update};
use crate::grpc::wire::{
    batch_to_wire, convert_all, lock_to_wire, misses_to_wire, part_to_wire, read_to_wire,
    step_to_wire, trial_from_wire, try_convert_all, verdict_from_wire, write_to_wire,
};
use crate::objects::{
    Action, Batch, Cursor, Interest, Listed, LockState, LockStep, News, Origin, Outcome, Read,
    Step, Transaction, Trial, Verdict, Write,
};

impl Peer {
    pub(crate) async fn write(&self, write: Write) -> Result<Outcome, Error> {
        let channel =
            if matches!(write.action, Action::Imply { .. }) { &self.errands } else { &self.writes };
        Ok(self
            .reply(client(channel).write(self.request(write_to_wire(write))).await)
            .await?
            .into())
    }

    pub(crate) async fn scan(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
        columns: Option<&stored::SearchKey>,
    ) -> Result<Listed, Error> {
        let request = self.request(wire::ScanRequest {
            range: Some(range.into()),
            directory: listing.directory().clone(),
            recursive: listing.is_recursive(),
            limit: limit as u32,
            directories: listing.role() == Role::Entry,
            search_key: columns.cloned(),
        });
        let reply = self.reply(client(&self.reads).scan(request).await).await?;
        Ok(Listed { objects: reply.objects, next: reply.next.map(Into::into) })
    }

    /// Without an id, the part is the only one, and commits at once.
    pub(crate) async fn hold(
        &self,
        id: Option<TransactionId>,
        part: Transaction,
    ) -> Result<Verdict, Error> {
        let channel = if matches!(part.origin, Origin::Planned { .. }) {
            &self.errands
        } else {
            &self.writes
        };
        let request = self.request(part_to_wire(id, part));
        Ok(verdict_from_wire(self.reply(client(channel).hold(request).await).await?))
    }

    pub(crate) async fn advance(
        &self,
        id: TransactionId,
        step: Step,
    ) -> Result<Vec<Outcome>, Error> {
        let request = step_to_wire(id, step);
        Ok(convert_all(
            self.reply(client(&self.upkeep).advance(self.request(request)).await).await?.outcomes,
        ))
    }

    pub(crate) async fn execute(&self, batch: &Batch, request_id: Bytes) -> Result<Trial, Error> {
        let request = self.request(wire::ExecuteRequest { request_id, ..batch_to_wire(batch) });
        Ok(trial_from_wire(self.reply(client(&self.writes).execute(request).await).await?)?)
    }

    pub(crate) async fn watch_key(&self, address: &Address) -> Result<u64, Error> {
        let request = self.request(stored::Address::from(address.clone()));
        Ok(self.reply(client(&self.writes).watch_key(request).await).await?.version)
    }

    pub(crate) async fn remember(
        &self,
        address: Address,
        id: Bytes,
        note: Bytes,
    ) -> Result<Bytes, Error> {
        let request = self.request(wire::Note { address: Some(address.into()), id, note });
        Ok(self.reply(client(&self.writes).remember(request).await).await?.note)
    }

    pub(crate) async fn lock(&self, address: Address, step: LockStep) -> Result<LockState, Error> {
        let channel = if matches!(step, LockStep::Acquire(_)) { &self.turns } else { &self.writes };
        let wire::LockResponse { token, queue } = self
            .reply(client(channel).lock(self.request(lock_to_wire(address, step))).await)
            .await?;
        Ok(LockState { token, queue })
    }

    pub(crate) async fn changes(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        Interest { listing, search_key, is_hurried }: Interest<'_>,
        after: Option<Cursor>,
    ) -> Result<News, Error> {
        let request = self.request(wire::ChangesRequest {
            tenancy: Some(tenancy.into()),
            range: Some(range.clone().into()),
            directory: listing.directory().clone(),
            recursive: listing.is_recursive(),
            after: after.map(Into::into),
            search_key: search_key.cloned(),
            at_once: is_hurried,
        });
        let channel = if search_key.is_some() { &self.columns } else { &self.changes };
        Ok(self.reply(client(channel).changes(request).await).await?.try_into()?)
    }

    pub(crate) async fn feed(
        &self,
        request: wire::FeedRequest,
    ) -> Result<wire::FeedResponse, Error> {
        self.reply(ExporterClient::new(self.upkeep.clone()).follow(self.request(request)).await)
            .await
    }

    pub(crate) async fn export(&self, group: &str, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let request = self.request(misses_to_wire(group, items));
        Ok(try_convert_all(
            self.reply(ExporterClient::new(self.reads.clone()).fetch(request).await).await?.parcels,
        )?)
    }

    pub(crate) async fn vouch(&self, group: &str, written: &[Read]) -> Result<Vec<Update>, Error> {
        let request = self.request(wire::VouchRequest {
            group: group.into(),
            written: written.iter().cloned().map(read_to_wire).collect(),
        });
        Ok(try_convert_all(
            self.reply(ExporterClient::new(self.reads.clone()).vouch(request).await).await?.updates,
        )?)
    }
}
