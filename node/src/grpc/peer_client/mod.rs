//! One node's calls to another: the connections that they share.

mod cache;
mod directories;
mod owner;

use std::sync::Arc;

use atoll_api::internal::peer_client::PeerClient;
use atoll_api::{headers, internal as wire};
use atoll_placement::{Member, NodeId};
use atoll_runtime::Error;
use atoll_server::Control;
use atoll_server::access::Credentials;
use atoll_store::tables::Tables;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::MAX_PEER_MESSAGE_BYTES;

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
    columns: Channel,
    /// For queries and batches, which wait for reads in turn.
    jobs: Channel,
    /// For what an owner has to get done before it can answer a read or a write.
    errands: Channel,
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
            columns: connect()?,
            jobs: connect()?,
            errands: connect()?,
        })
    }

    /// Tells the peer of a table that gives it something to do.
    pub(crate) async fn nudge(&self) -> Result<(), Error> {
        self.reply(client(&self.upkeep).nudge(self.request(wire::Empty {})).await).await.map(drop)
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
