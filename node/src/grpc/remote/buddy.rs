//! Both sides of the calls between the members of a remote group.

use atoll_api::internal::buddy_client::BuddyClient;
use atoll_api::internal::{self as wire, buddy_server};
use atoll_api::net::{BadAddress, Dialer};
use atoll_api::{bad_message, headers};
use atoll_core::Malformed;
use atoll_placement::{Member, NodeId};
use atoll_runtime::Error;
use atoll_server::access::Credentials;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::RemoteNode;
use crate::cache::{Item, Parcel, Source, Update};
use crate::grpc::wire::{convert_all, misses_to_wire, required, try_convert_all};
use crate::grpc::{Api, Reply};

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
        Ok(try_convert_all(self.reply(self.others.clone().lend(request).await)?.parcels)?)
    }

    pub(crate) async fn update(&self, updates: &[Update]) -> Result<(), Error> {
        let request = self.request(wire::Updates { updates: convert_all(updates.to_vec()) });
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

#[tonic::async_trait]
impl buddy_server::Buddy for Api<RemoteNode> {
    async fn redirect(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let item = request
            .into_inner()
            .items
            .pop()
            .ok_or(Malformed("miss"))
            .map_err(bad_message)?
            .try_into()
            .map_err(bad_message)?;
        let (parcel, source) = self.0.redirect(&item).await?;
        Ok(wire::Parcels { parcels: vec![parcel.into()], from_home: source == Source::Home }.into())
    }

    async fn lend(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let parcels = self
            .0
            .lend(&try_convert_all::<_, Item>(request.into_inner().items).map_err(bad_message)?);
        Ok(wire::Parcels { parcels: convert_all(parcels), from_home: false }.into())
    }

    async fn update(&self, request: Request<wire::Updates>) -> Reply<wire::Empty> {
        self.0
            .apply(
                &try_convert_all::<_, Update>(request.into_inner().updates).map_err(bad_message)?,
                false,
            )
            .await;
        Ok(wire::Empty {}.into())
    }
}
