//! One node's calls to another: the connections, and the calls of the cooperative cache.

mod owner;

use std::sync::Arc;
use std::time::Duration;

use atoll_api::Malformed;
use atoll_api::headers;
use atoll_api::internal::peer_client::PeerClient;
use atoll_api::internal::{self as wire, fetch_response::Answer};
use atoll_placement::{AddressRange, Member, NodeId, Tenancy};
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::wire::{convert_all, optional, try_convert_all};
use super::{Control, MAX_PEER_MESSAGE_BYTES};
use crate::cache::{Bequeathed, Fetched, Grant, Holding, Item, Page, Position, Renewal, Source};
use crate::credentials::Credentials;
use crate::error::Error;
use crate::storage::tables::Tables;

/// The connections to one start of another node.
pub(crate) struct Peer {
    pub(crate) id: NodeId,
    name: String,
    caller: NodeId,
    tables: Arc<Tables>,
    credentials: Credentials,
    /// A connection carries only so many calls at once. So writes, which can wait long, do not
    /// share one with reads, and neither does with the calls that they wait for.
    writes: Channel,
    reads: Channel,
    upkeep: Channel,
    /// For calls that wait for their turn at a lock, and for those that wait for a change.
    turns: Channel,
    changes: Channel,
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
        let (id, name) = (member.id, member.contact.name.clone());
        Ok(Self {
            id,
            name,
            caller,
            tables,
            credentials: control.credentials.clone(),
            writes: connect()?,
            reads: connect()?,
            upkeep: connect()?,
            turns: connect()?,
            changes: connect()?,
        })
    }

    pub(crate) async fn fetch(&self, item: &Item, keep: bool) -> Result<Fetched, Error> {
        let request = self.request(wire::FetchRequest {
            holder: self.caller.0,
            item: Some(item.clone().into()),
            keep,
        });
        let reply = self.reply(client(&self.reads).fetch(request).await).await?;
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

    pub(crate) async fn follow(
        &self,
        applied: Position,
        room_bytes: usize,
    ) -> Result<Renewal, Error> {
        let request = wire::FollowRequest {
            holder: self.caller.0,
            applied: applied.0,
            room_bytes: room_bytes as u64,
        };
        let reply = self.reply(client(&self.upkeep).follow(self.request(request)).await).await?;
        let notices = reply
            .notices
            .into_iter()
            .map(|notice| Ok((Position(notice.position), notice.try_into()?)));
        Ok(Renewal {
            notices: notices.collect::<Result<_, Malformed>>()?,
            lease: Duration::from_micros(reply.lease_us),
        })
    }

    pub(crate) async fn release(
        &self,
        leaving: Vec<Holding>,
        dropped: Vec<Holding>,
    ) -> Result<(), Error> {
        let (leaving, dropped) = (convert_all(leaving), convert_all(dropped));
        let request =
            self.request(wire::ReleaseRequest { holder: self.caller.0, leaving, dropped });
        self.reply(client(&self.upkeep).release(request).await).await.map(drop)
    }

    pub(crate) async fn resign(&self) -> Result<(), Error> {
        let request = self.request(wire::ResignRequest { holder: self.caller.0 });
        self.reply(client(&self.upkeep).resign(request).await).await.map(drop)
    }

    pub(crate) async fn lend(&self, page: &Item) -> Result<Option<Page>, Error> {
        let request = self
            .request(wire::LendRequest { manager: self.caller.0, page: Some(page.clone().into()) });
        Ok(optional(self.reply(client(&self.upkeep).lend(request).await).await?.page)?)
    }

    pub(crate) async fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Result<Vec<Bequeathed>, Error> {
        let request = self.request(wire::ListBequestRequest {
            tenancy: Some(tenancy.into()),
            range: Some(range.clone().into()),
            after: after.cloned().map(Into::into),
        });
        Ok(try_convert_all(
            self.reply(client(&self.upkeep).list_bequest(request).await).await?.lines,
        )?)
    }

    pub(crate) async fn claim(&self, page: &Item, tenancy: Tenancy) -> Result<Option<Page>, Error> {
        let request = self.request(wire::ClaimRequest {
            tenancy: Some(tenancy.into()),
            page: Some(page.clone().into()),
        });
        Ok(optional(self.reply(client(&self.upkeep).claim(request).await).await?.page)?)
    }

    /// Tells the peer of a table that gives it something to do.
    pub(crate) async fn nudge(&self) -> Result<(), Error> {
        self.reply(client(&self.upkeep).nudge(self.request(wire::Empty {})).await).await.map(drop)
    }

    /// Returns the room that the peer has left.
    pub(crate) async fn adopt(&self, grant: Grant) -> Result<usize, Error> {
        let request =
            self.request(wire::AdoptRequest { manager: self.caller.0, grant: Some(grant.into()) });
        Ok(self.reply(client(&self.upkeep).adopt(request).await).await?.room_bytes as usize)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.credentials.request(message);
        request.metadata_mut().insert(headers::NODE, self.id.0.into());
        request.metadata_mut().insert(headers::TABLE_VERSION, self.tables.version().into());
        request
    }

    /// A refusal may be due to our table being old, so it is when we look for a newer one.
    async fn reply<T>(&self, result: Result<Response<T>, Status>) -> Result<T, Error> {
        match result {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => {
                self.tables
                    .catch_up(
                        headers::number(status.metadata(), headers::TABLE_VERSION).unwrap_or(0),
                    )
                    .await?;
                Err(Error::from_peer(&self.name, &status))
            }
        }
    }
}

fn client(channel: &Channel) -> PeerClient<Channel> {
    PeerClient::new(channel.clone()).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES)
}
