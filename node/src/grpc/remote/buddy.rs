//! The `Buddy` service: one member's answers to another in the same remote group.

use atoll_api::bad_message;
use atoll_api::internal::{self as wire, buddy_server};
use atoll_cache::{Item, Source, Update};
use atoll_core::Malformed;
use tonic::Request;

use crate::grpc::api::{Api, Reply};
use crate::remote::RemoteServices;
use crate::transport::{FromWire, IntoWire, all_from_wire, all_into_wire};

#[tonic::async_trait]
impl buddy_server::Buddy for Api<RemoteServices> {
    async fn redirect(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let item = request.into_inner().items.pop().ok_or(Malformed("miss"));
        let item = item.and_then(Item::from_wire).map_err(bad_message)?;
        let (parcel, source) = self.0.redirector.redirect(&item).await?;
        Ok(wire::Parcels { parcels: vec![parcel.into_wire()], from_home: source == Source::Home }
            .into())
    }

    async fn lend(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let parcels = self
            .0
            .pages
            .lend(&all_from_wire::<_, Item>(request.into_inner().items).map_err(bad_message)?);
        Ok(wire::Parcels { parcels: all_into_wire(parcels), from_home: false }.into())
    }

    async fn update(&self, request: Request<wire::Updates>) -> Reply<wire::Empty> {
        self.0
            .pages
            .apply(
                &all_from_wire::<_, Update>(request.into_inner().updates).map_err(bad_message)?,
                false,
            )
            .await;
        Ok(wire::Empty {}.into())
    }
}
