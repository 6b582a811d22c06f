//! One member's calls to another in the same remote group.

use atoll_api::internal::buddy_client::BuddyClient;
use atoll_api::net::{BadAddress, Dialer};
use atoll_api::{headers, internal as wire};
use atoll_cache::{Item, Parcel, Source, Update};
use atoll_placement::{Member, NodeId};
use atoll_runtime::Error;
use atoll_server::access::Credentials;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::wire::{all_from_wire, all_into_wire, misses_to_wire, required};

/// The connections to one start of another member.
pub(crate) struct Buddy {
    pub(crate) id: NodeId,
    name: String,
    credentials: Credentials,
    /// These wait for home, so they do not share a connection with the calls that they wait for.
    redirects: BuddyClient<Channel>,
    others: BuddyClient<Channel>,
}

impl Buddy {
    pub(crate) fn new(
        member: &Member,
        dialer: &Dialer,
        credentials: Credentials,
    ) -> Result<Self, BadAddress> {
        let connect =
            || dialer.channel(&member.contact.grpc, member.lease / 2).map(BuddyClient::new);
        Ok(Self {
            id: member.id,
            name: member.contact.name.clone(),
            credentials,
            redirects: connect()?,
            others: connect()?,
        })
    }

    pub(crate) async fn redirect(&self, item: &Item) -> Result<(Parcel, Source), Error> {
        let request = self.request(misses_to_wire("", std::slice::from_ref(item)));
        let mut reply = self.reply(self.redirects.clone().redirect(request).await)?;
        Ok((
            required(reply.parcels.pop())?,
            if reply.from_home { Source::Home } else { Source::Peer },
        ))
    }

    pub(crate) async fn lend(&self, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let request = self.request(misses_to_wire("", items));
        Ok(all_from_wire(self.reply(self.others.clone().lend(request).await)?.parcels)?)
    }

    pub(crate) async fn update(&self, updates: &[Update]) -> Result<(), Error> {
        let request = self.request(wire::Updates { updates: all_into_wire(updates.to_vec()) });
        self.reply(self.others.clone().update(request).await).map(drop)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.credentials.request(message);
        request.metadata_mut().insert(headers::NODE, self.id.0.into());
        request
    }

    fn reply<T>(&self, result: Result<Response<T>, Status>) -> Result<T, Error> {
        result.map(Response::into_inner).map_err(|status| Error::from_peer(&self.name, &status))
    }
}
