//! Puts the services of a node together, and serves them.

use std::sync::Arc;

use atoll_api::internal::backups_server::BackupsServer;
use atoll_api::internal::batches_server::BatchesServer;
use atoll_api::internal::buddy_server::BuddyServer;
use atoll_api::internal::exporter_server::ExporterServer;
use atoll_api::internal::freezer_server::FreezerServer;
use atoll_api::internal::home_server::HomeServer;
use atoll_api::internal::keeper_server::KeeperServer;
use atoll_api::internal::node_server::NodeServer;
use atoll_api::internal::peer_server::PeerServer;
use atoll_api::v1::cluster_server::{self, ClusterServer};
use atoll_api::v1::directories_server::{self, DirectoriesServer};
use atoll_api::v1::locks_server::{self, LocksServer};
use atoll_api::v1::objects_server::{self, ObjectsServer};
use atoll_api::v1::queries_server::{self, QueriesServer};
use atoll_server::access::Inbound;
use atoll_server::probes::Probed;
use atoll_server::{Inspected, Shutdown, Stopped, serve};
use axum::middleware::from_fn_with_state;
use futures::Stream;
use tonic::service::Routes;

use super::admission::{Gate, MAX_MESSAGE_BYTES, admit};
use super::api::Api;
use crate::remote::RemoteServices;
use crate::services::Services;
use crate::transport::MAX_PEER_MESSAGE_BYTES;

pub(crate) async fn serve_node(
    node: Arc<Services>,
    incoming: impl Stream<Item = Inbound>,
) -> Stopped {
    let routes = Routes::new(NodeServer::new(Api(node.clone())))
        .add_service(
            PeerServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
        )
        .add_service(
            HomeServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
        )
        .add_service(
            BatchesServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
        )
        .add_service(ExporterServer::new(Api(node.clone())))
        .add_service(
            KeeperServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
        )
        .add_service(BackupsServer::new(Api(node.clone())))
        .add_service(FreezerServer::new(Api(node.clone())));
    serve_clients(node.clone(), routes, incoming, &node.server).await
}

pub(crate) async fn serve_remote(
    node: Arc<RemoteServices>,
    incoming: impl Stream<Item = Inbound>,
) -> Stopped {
    serve_clients(
        node.clone(),
        Routes::new(BuddyServer::new(Api(node.clone()))),
        incoming,
        &node.server,
    )
    .await
}

/// Adds what every node serves.
async fn serve_clients<N: Probed + Inspected + Gate>(
    node: Arc<N>,
    routes: Routes,
    incoming: impl Stream<Item = Inbound>,
    shutdown: &Shutdown,
) -> Stopped
where
    Api<N>: objects_server::Objects + locks_server::Locks + cluster_server::Cluster,
    Api<N>: directories_server::Directories + queries_server::Queries,
{
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(atoll_api::PUBLIC_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let objects =
        ObjectsServer::new(Api(node.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let routes = routes
        .add_service(objects)
        .add_service(DirectoriesServer::new(Api(node.clone())))
        .add_service(QueriesServer::new(Api(node.clone())))
        .add_service(LocksServer::new(Api(node.clone())))
        .add_service(ClusterServer::new(Api(node.clone())))
        .add_service(reflection().build_v1().expect("the descriptors are built in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    let routes = routes.into_axum_router().layer(from_fn_with_state(node.clone(), admit::<N>));
    let health_names = [
        "",
        objects_server::SERVICE_NAME,
        directories_server::SERVICE_NAME,
        queries_server::SERVICE_NAME,
        locks_server::SERVICE_NAME,
    ];
    serve(node, routes.into(), &health_names, incoming, shutdown).await
}
