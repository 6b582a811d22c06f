//! A home node's answers to remote groups: `Home` as the node that they reach, and `Exporter` as
//! an owner.

use atoll_api::bad_message;
use atoll_api::internal::relay_request::Write;
use atoll_api::internal::{self as wire, exporter_server, home_server};
use atoll_api::v1::objects_server::Objects;
use atoll_cache::{FeedCall, Item};
use atoll_engine::batch::Trial;
use atoll_engine::transaction::Read;
use atoll_placement::{NodeId, Table};
use atoll_runtime::Error;
use atoll_server::access::Rights;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::api::{Api, Reply, address};
use crate::router::Route;
use crate::services::Services;
use crate::transport::{
    FromWire, IntoWire, Work, all_from_wire, all_into_wire, reads_from_wire, trial_to_wire,
};

#[tonic::async_trait]
impl home_server::Home for Api<Services> {
    async fn get_table(&self, request: Request<wire::TableRequest>) -> Reply<wire::TableResponse> {
        let (known, router, volume) =
            (request.into_inner(), &self.0.router, self.0.control.volume.0);
        let is_news = |table: &Table| known.volume != volume || table.version > known.version;
        let _ = timeout(router.timing.renewal(), router.tables.until(is_news)).await;
        let table = Some(router.tables.current()).filter(|table| is_news(table));
        Ok(wire::TableResponse { volume, table: table.map(|table| Table::clone(&table).into()) }
            .into())
    }

    async fn follow(&self, request: Request<wire::FeedRequest>) -> Reply<wire::FeedResponse> {
        let request = request.into_inner();
        let owner = Some(NodeId(request.owner));
        let follow = async |route| match route {
            Route::Here => feed(&self.0, request).await,
            Route::To(peer) => peer.feed(request).await,
        };
        Ok(self.0.router.at_node(owner, follow).await?.into())
    }

    async fn fetch(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let wire::Misses { group, items } = request.into_inner();
        let parcels = self
            .0
            .objects
            .exports
            .export(&group, &all_from_wire::<_, Item>(items).map_err(bad_message)?)
            .await?;
        Ok(wire::Parcels { parcels: all_into_wire(parcels), from_home: true }.into())
    }

    async fn write(&self, request: Request<wire::RelayRequest>) -> Reply<wire::RelayResponse> {
        let (rights, wire::RelayRequest { group, write }) =
            (Rights::of(&request), request.into_inner());
        let (keys, versions, existed) =
            match write.ok_or_else(|| Status::invalid_argument("the write is missing"))? {
                Write::Put(put) => (
                    vec![put.key.clone()],
                    vec![self.put(within(&rights, put)).await?.get_ref().version],
                    false,
                ),
                Write::Delete(delete) => (
                    vec![delete.key.clone()],
                    vec![0],
                    self.delete(within(&rights, delete)).await?.get_ref().existed,
                ),
                Write::Commit(commit) => {
                    let keys = commit.writes.iter().map(|write| write.key.clone()).collect();
                    (keys, self.commit(within(&rights, commit)).await?.into_inner().versions, false)
                }
            };
        let written = keys
            .iter()
            .zip(&versions)
            .map(|(key, &version)| Ok(Read { address: address(key)?, version }));
        let updates = self
            .0
            .objects
            .exports
            .stamp_writes(&group, written.collect::<Result<_, Error>>()?)
            .await;
        Ok(wire::RelayResponse { versions, existed, updates: all_into_wire(updates) }.into())
    }

    async fn execute(
        &self,
        request: Request<wire::ExecuteRequest>,
    ) -> Reply<wire::ExecuteResponse> {
        let ((reader, request), commands) = (self.open(request), &self.0.objects.commands);
        let replies = match request.try_into()? {
            Work::Batch(batch) => commands.execute(&reader, batch).await?,
            Work::Pipeline(pipeline, terms) => {
                let (replies, rest) = commands.run_pipeline(&reader, pipeline, terms).await;
                rest.map(|_| Some(replies))?
            }
        };
        Ok(Response::new(trial_to_wire(replies.map_or(Trial::Interrupted, Trial::Replied))))
    }
}

#[tonic::async_trait]
impl exporter_server::Exporter for Api<Services> {
    async fn follow(&self, request: Request<wire::FeedRequest>) -> Reply<wire::FeedResponse> {
        Ok(Response::new(feed(&self.0, request.into_inner()).await?))
    }

    async fn fetch(&self, request: Request<wire::Misses>) -> Reply<wire::Parcels> {
        let wire::Misses { group, items } = self.as_owner(request).await?;
        let parcels = self
            .0
            .owner
            .exporter
            .export(&group, &all_from_wire::<_, Item>(items).map_err(bad_message)?)
            .await?;
        Ok(wire::Parcels { parcels: all_into_wire(parcels), from_home: true }.into())
    }

    async fn vouch(&self, request: Request<wire::VouchRequest>) -> Reply<wire::Updates> {
        let wire::VouchRequest { group, written } = self.as_owner(request).await?;
        let updates = self
            .0
            .owner
            .exporter
            .stamp_writes(&group, &reads_from_wire(written).map_err(bad_message)?)
            .await?;
        Ok(wire::Updates { updates: all_into_wire(updates) }.into())
    }
}

/// A client's request, as if it had come here.
fn within<T>(rights: &Rights, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.extensions_mut().insert(rights.clone());
    request
}

async fn feed(node: &Services, request: wire::FeedRequest) -> Result<wire::FeedResponse, Error> {
    Ok(node.cache.manager.feed(&FeedCall::from_wire(request)?).await.into_wire())
}
