//! One home node's calls to another, and the connections that they share.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use atoll_api::internal as wire;
use atoll_api::internal::exporter_client::ExporterClient;
use atoll_api::internal::fetch_response::Answer;
use atoll_api::internal::peer_client::PeerClient;
use atoll_api::v1::{BatchGetRequest, QueryRequest};
use atoll_cache::{
    Bequeathed, Fetched, Follow, Grant, Item, Lent, Located, Notice, Offer, Page, Parcel, Position,
    Release, Renewal, Source, Update,
};
use atoll_core::Malformed;
use atoll_core::stored::{self, SearchKey};
use atoll_engine::locks::{LockState, LockStep};
use atoll_engine::rules::Rules;
use atoll_engine::transaction::{Origin, Read, Transaction, Verdict};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::{Address, AddressRange, Listing, Member, NodeId, Role, Tenancy};
use atoll_runtime::Error;
use atoll_server::Control;
use atoll_store::decisions::TransactionId;
use atoll_store::tables::Tables;
use bytes::Bytes;
use tonic::transport::Channel;

use super::addressee::{Addressee, MAX_PEER_MESSAGE_BYTES};
use super::batches::Batches;
use super::counterpart::Counterpart;
use super::messages::{BatchEntry, Cursor, Examined, Gathered, Interest, Listed, News, Step};
use super::wire::{
    FromWire, IntoWire, all_from_wire, all_into_wire, convert_all, eviction_of, examined_from_wire,
    lock_to_wire, misses_to_wire, offer_from_wire, optional, part_to_wire, read_to_wire,
    role_to_wire, step_to_wire, verdict_from_wire, write_to_wire,
};

/// The connections to one start of another node.
pub(crate) struct Peer {
    to: Addressee,
    caller: NodeId,
    pub(crate) batches: Batches,
    /// A connection carries only so many calls at once. So writes, which can wait long, do not
    /// share one with reads, and neither does with the calls that they wait for.
    writes: Channel,
    reads: Channel,
    upkeep: Channel,
    /// For calls that wait for their turn at a lock, and for those that wait for a change.
    turns: Channel,
    changes: Channel,
    columns: Channel,
    /// For queries and batches, which wait for reads in turn.
    jobs: Channel,
    /// For what an owner has to get done before it can answer a read or a write.
    prerequisites: Channel,
}

impl Peer {
    pub(crate) fn new(
        caller: NodeId,
        member: &Member,
        tables: Arc<Tables>,
        control: &Control,
    ) -> Result<Self, Error> {
        let connect = || {
            let channel = control.dialer.channel(&member.contact.grpc, member.lease);
            channel.map_err(|error| Error::Unavailable(error.to_string()))
        };
        let (name, credentials) = (member.contact.name.clone(), control.credentials.clone());
        let to = Addressee { id: member.id, name, tables, credentials };
        Ok(Self {
            batches: Batches::new(&to, connect()?),
            to,
            caller,
            writes: connect()?,
            reads: connect()?,
            upkeep: connect()?,
            turns: connect()?,
            changes: connect()?,
            columns: connect()?,
            jobs: connect()?,
            prerequisites: connect()?,
        })
    }

    /// Tells the peer of a table that gives it something to do.
    pub(crate) async fn nudge(&self) -> Result<(), Error> {
        self.to
            .reply(client(&self.upkeep).nudge(self.to.request(wire::Empty {})).await)
            .await
            .map(drop)
    }

    pub(crate) async fn write(&self, write: Write) -> Result<Outcome, Error> {
        let channel = if matches!(write.action, Action::Imply { .. }) {
            &self.prerequisites
        } else {
            &self.writes
        };
        Ok(self
            .to
            .reply(client(channel).write(self.to.request(write_to_wire(write))).await)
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
        let request = self.to.request(wire::ScanRequest {
            range: Some(range.into()),
            directory: listing.directory().clone(),
            recursive: listing.is_recursive(),
            limit: limit as u32,
            directories: listing.role() == Role::Entry,
            search_key: columns.cloned(),
        });
        let reply = self.to.reply(client(&self.reads).scan(request).await).await?;
        Ok(Listed { objects: reply.objects, next: reply.next.map(Into::into) })
    }

    /// Without an id, the part is the only one, and commits at once.
    pub(crate) async fn hold(
        &self,
        id: Option<TransactionId>,
        part: Transaction,
    ) -> Result<Verdict, Error> {
        let channel = if matches!(part.origin, Origin::Planned { .. }) {
            &self.prerequisites
        } else {
            &self.writes
        };
        let request = self.to.request(part_to_wire(id, part));
        Ok(verdict_from_wire(self.to.reply(client(channel).hold(request).await).await?))
    }

    pub(crate) async fn advance(
        &self,
        id: TransactionId,
        step: Step,
    ) -> Result<Vec<Outcome>, Error> {
        let request = step_to_wire(id, step);
        Ok(convert_all(
            self.to
                .reply(client(&self.upkeep).advance(self.to.request(request)).await)
                .await?
                .outcomes,
        ))
    }

    pub(crate) async fn watch_key(&self, address: &Address) -> Result<u64, Error> {
        let request = self.to.request(stored::Address::from(address.clone()));
        Ok(self.to.reply(client(&self.writes).watch_key(request).await).await?.version)
    }

    pub(crate) async fn remember(
        &self,
        address: Address,
        id: Bytes,
        note: Bytes,
    ) -> Result<Bytes, Error> {
        let request = self.to.request(wire::Note { address: Some(address.into()), id, note });
        Ok(self.to.reply(client(&self.writes).remember(request).await).await?.note)
    }

    pub(crate) async fn lock(&self, address: Address, step: LockStep) -> Result<LockState, Error> {
        let channel = if matches!(step, LockStep::Acquire(_)) { &self.turns } else { &self.writes };
        let wire::LockResponse { token, queue } = self
            .to
            .reply(client(channel).lock(self.to.request(lock_to_wire(address, step))).await)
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
        let request = self.to.request(wire::ChangesRequest {
            tenancy: Some(tenancy.into()),
            range: Some(range.clone().into()),
            directory: listing.directory().clone(),
            recursive: listing.is_recursive(),
            after: after.map(Into::into),
            search_key: search_key.cloned(),
            at_once: is_hurried,
        });
        let channel = if search_key.is_some() { &self.columns } else { &self.changes };
        Ok(self.to.reply(client(channel).changes(request).await).await?.try_into()?)
    }

    pub(crate) async fn feed(
        &self,
        request: wire::FeedRequest,
    ) -> Result<wire::FeedResponse, Error> {
        self.to
            .reply(ExporterClient::new(self.upkeep.clone()).follow(self.to.request(request)).await)
            .await
    }

    pub(crate) async fn export(&self, group: &str, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let request = self.to.request(misses_to_wire(group, items));
        Ok(all_from_wire(
            self.to
                .reply(ExporterClient::new(self.reads.clone()).fetch(request).await)
                .await?
                .parcels,
        )?)
    }

    pub(crate) async fn stamp_writes(
        &self,
        group: &str,
        written: &[Read],
    ) -> Result<Vec<Update>, Error> {
        let request = self.to.request(wire::VouchRequest {
            group: group.into(),
            written: written.iter().cloned().map(read_to_wire).collect(),
        });
        Ok(all_from_wire(
            self.to
                .reply(ExporterClient::new(self.reads.clone()).vouch(request).await)
                .await?
                .updates,
        )?)
    }

    pub(crate) async fn examine(
        &self,
        role: Role,
        range: AddressRange,
        limit: usize,
    ) -> Result<Examined, Error> {
        let request = self.to.request(wire::ExamineRequest {
            role: role_to_wire(role).into(),
            range: Some(range.into()),
            limit: limit as u32,
        });
        Ok(examined_from_wire(
            role,
            self.to.reply(client(&self.prerequisites).examine(request).await).await?,
        ))
    }

    pub(crate) async fn sweep(&self, range: AddressRange) -> Result<Option<Address>, Error> {
        let request = self.to.request(wire::AddressRange::from(range));
        Ok(self
            .to
            .reply(client(&self.prerequisites).sweep(request).await)
            .await?
            .next
            .map(Into::into))
    }

    /// The peer's rules, if they are newer than a generation.
    pub(crate) async fn rules(
        &self,
        address: &Address,
        known_generation: u64,
    ) -> Result<Option<Rules>, Error> {
        let address = Some(address.clone().into());
        let request = self.to.request(wire::GetRulesRequest { address, known_generation });
        Ok(self
            .to
            .reply(client(&self.prerequisites).get_rules(request).await)
            .await?
            .rules
            .map(Into::into))
    }

    pub(crate) async fn check_listed(&self, address: &Address, path: Bytes) -> Result<(), Error> {
        let address = Some(address.clone().into());
        let request = self.to.request(wire::CheckListedRequest { address, path });
        self.to.reply(client(&self.prerequisites).check_listed(request).await).await.map(drop)
    }

    pub(crate) async fn marks(
        &self,
        key: &SearchKey,
        ranges: &[AddressRange],
    ) -> Result<Vec<u64>, Error> {
        let (search_key, ranges) = (Some(key.clone()), convert_all(ranges.to_vec()));
        let request = self.to.request(wire::MarksRequest { search_key, ranges });
        Ok(self.to.reply(client(&self.prerequisites).marks(request).await).await?.commits)
    }

    /// Has the peer read the objects. Also returns how many jobs it runs.
    pub(crate) async fn gather(
        &self,
        query: &QueryRequest,
        key: &SearchKey,
        keys: &[Bytes],
    ) -> Result<(Gathered, u32), Error> {
        let (query, search_key) = (Some(query.clone()), Some(key.clone()));
        let request = self.to.request(wire::GatherRequest { query, search_key, keys: keys.into() });
        let reply = self.to.reply(client(&self.jobs).gather(request).await).await?;
        let jobs = reply.jobs;
        Ok((reply.into(), jobs))
    }

    /// Has the peer read the objects. Also returns how many jobs it runs.
    pub(crate) async fn snapshot(
        &self,
        addresses: &[Address],
    ) -> Result<(Vec<BatchEntry>, u32), Error> {
        let keys = addresses.iter().map(|address| address.key.clone()).collect();
        let request = self.to.request(BatchGetRequest { keys });
        let reply = self.to.reply(client(&self.jobs).snapshot(request).await).await?;
        Ok((convert_all(reply.entries), reply.jobs))
    }
}

fn client(channel: &Channel) -> PeerClient<Channel> {
    PeerClient::new(channel.clone()).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES)
}

#[async_trait]
impl Counterpart for Peer {
    async fn fetch(&self, item: &Item, keep: bool) -> Result<Fetched, Error> {
        let request = self.to.request(wire::FetchRequest {
            holder: self.caller.0,
            item: Some(item.clone().into_wire()),
            keep,
        });
        let reply = self.to.reply(client(&self.reads).fetch(request).await).await?;
        let grant: Option<Grant> = optional(reply.grant)?;
        let content = match reply.answer {
            None => None,
            Some(Answer::Content(content)) => Some(content),
            Some(Answer::InGrant(_)) => {
                grant.as_ref().and_then(|grant| grant.page.get(item)).ok_or(Malformed("grant"))?
            }
        };
        Ok(Fetched {
            content,
            source: if reply.from_volume { Source::Volume } else { Source::Peer },
            grant,
        })
    }

    async fn locate(&self, addresses: Vec<Address>) -> Result<Located, Error> {
        let request = self.to.request(wire::LocateRequest { addresses: convert_all(addresses) });
        let reply = self.to.reply(client(&self.jobs).locate(request).await).await?;
        Ok(Located { holders: reply.holders.into_iter().map(NodeId).collect(), jobs: reply.jobs })
    }

    async fn follow(&self, Follow { applied, offer, dropped }: Follow) -> Result<Renewal, Error> {
        let request = wire::FollowRequest {
            holder: self.caller.0,
            applied: applied.0,
            offer: Some(offer.into_wire()),
            dropped: all_into_wire(dropped),
        };
        let reply =
            self.to.reply(client(&self.upkeep).follow(self.to.request(request)).await).await?;
        let notices = reply
            .notices
            .into_iter()
            .map(|notice| Ok((Position(notice.position), Notice::from_wire(notice)?)));
        Ok(Renewal {
            notices: notices.collect::<Result<_, Malformed>>()?,
            lease: Duration::from_micros(reply.lease_us),
        })
    }

    async fn release(&self, report: Release) -> Result<Vec<usize>, Error> {
        let request = self.to.request(wire::ReleaseRequest {
            holder: self.caller.0,
            leaving: all_into_wire(report.leaving),
            dropped: all_into_wire(report.dropped),
            eviction: wire::Eviction::from(eviction_of(report.policy)).into(),
        });
        let reply = self.to.reply(client(&self.upkeep).release(request).await).await?;
        Ok(reply.kept.into_iter().map(|index| index as usize).collect())
    }

    async fn resign(&self) -> Result<(), Error> {
        let request = self.to.request(wire::ResignRequest { holder: self.caller.0 });
        self.to.reply(client(&self.upkeep).resign(request).await).await.map(drop)
    }

    async fn lend(&self, page: &Item) -> Result<Option<Lent>, Error> {
        let request = self.to.request(wire::LendRequest {
            manager: self.caller.0,
            page: Some(page.clone().into_wire()),
        });
        let reply = self.to.reply(client(&self.upkeep).lend(request).await).await?;
        Ok(optional(reply.page)?.map(|page| Lent { page, uses: reply.uses }))
    }

    async fn adopt(&self, grant: Grant) -> Result<Offer, Error> {
        let request = self
            .to
            .request(wire::AdoptRequest { manager: self.caller.0, grant: Some(grant.into_wire()) });
        let reply = self.to.reply(client(&self.upkeep).adopt(request).await).await?;
        Ok(offer_from_wire(reply.offer.unwrap_or_default()))
    }

    async fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Result<Vec<Bequeathed>, Error> {
        let request = self.to.request(wire::ListBequestRequest {
            tenancy: Some(tenancy.into()),
            range: Some(range.clone().into()),
            after: after.cloned().map(Item::into_wire),
        });
        Ok(all_from_wire(
            self.to.reply(client(&self.upkeep).list_bequest(request).await).await?.lines,
        )?)
    }

    async fn claim(&self, page: &Item, tenancy: Tenancy) -> Result<Option<Page>, Error> {
        let request = self.to.request(wire::ClaimRequest {
            tenancy: Some(tenancy.into()),
            page: Some(page.clone().into_wire()),
        });
        Ok(optional(self.to.reply(client(&self.upkeep).claim(request).await).await?.page)?)
    }
}
