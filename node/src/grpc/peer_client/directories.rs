//! One node's calls about directories and queries.

use atoll_api::internal as wire;
use atoll_api::v1::{BatchGetRequest, QueryRequest};
use atoll_core::stored::SearchKey;
use atoll_placement::{Address, AddressRange, Role};
use atoll_runtime::Error;
use bytes::Bytes;

use super::{Peer, client};
use crate::grpc::wire::{convert_all, role_to_wire};
use crate::objects::{BatchEntry, Examined, Gathered, Rules};

impl Peer {
    pub(crate) async fn examine(
        &self,
        role: Role,
        range: AddressRange,
        limit: usize,
    ) -> Result<Examined, Error> {
        let request = self.request(wire::ExamineRequest {
            role: role_to_wire(role).into(),
            range: Some(range.into()),
            limit: limit as u32,
        });
        Ok(Examined::from_wire(
            role,
            self.reply(client(&self.errands).examine(request).await).await?,
        ))
    }

    pub(crate) async fn sweep(&self, range: AddressRange) -> Result<Option<Address>, Error> {
        let request = self.request(wire::AddressRange::from(range));
        Ok(self.reply(client(&self.errands).sweep(request).await).await?.next.map(Into::into))
    }

    /// Its rules, if they are newer than a generation.
    pub(crate) async fn rules(
        &self,
        address: &Address,
        known_generation: u64,
    ) -> Result<Option<Rules>, Error> {
        let address = Some(address.clone().into());
        let request = self.request(wire::GetRulesRequest { address, known_generation });
        Ok(self.reply(client(&self.errands).get_rules(request).await).await?.rules.map(Into::into))
    }

    pub(crate) async fn check_listed(&self, address: &Address, path: Bytes) -> Result<(), Error> {
        let address = Some(address.clone().into());
        let request = self.request(wire::CheckListedRequest { address, path });
        self.reply(client(&self.errands).check_listed(request).await).await.map(drop)
    }

    pub(crate) async fn marks(
        &self,
        key: &SearchKey,
        ranges: &[AddressRange],
    ) -> Result<Vec<u64>, Error> {
        let (search_key, ranges) = (Some(key.clone()), convert_all(ranges.to_vec()));
        let request = self.request(wire::MarksRequest { search_key, ranges });
        Ok(self.reply(client(&self.errands).marks(request).await).await?.commits)
    }

    /// Also returns its load.
    pub(crate) async fn gather(
        &self,
        query: &QueryRequest,
        key: &SearchKey,
        keys: &[Bytes],
    ) -> Result<(Gathered, u32), Error> {
        let (query, search_key) = (Some(query.clone()), Some(key.clone()));
        let request = self.request(wire::GatherRequest { query, search_key, keys: keys.into() });
        let reply = self.reply(client(&self.jobs).gather(request).await).await?;
        let jobs = reply.jobs;
        Ok((reply.into(), jobs))
    }

    /// Also returns its load.
    pub(crate) async fn snapshot(
        &self,
        addresses: &[Address],
    ) -> Result<(Vec<BatchEntry>, u32), Error> {
        let keys = addresses.iter().map(|address| address.key.clone()).collect();
        let request = self.request(BatchGetRequest { keys });
        let reply = self.reply(client(&self.jobs).snapshot(request).await).await?;
        Ok((convert_all(reply.entries), reply.jobs))
    }
}
