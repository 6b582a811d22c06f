//! The gRPC edge: servers, the clients that reach other processes, and their wire types.

mod admission;
mod backups;
mod cluster;
mod commit;
mod control;
mod directories;
mod drain;
mod freezing;
mod home;
mod keeper;
mod locks;
mod objects;
mod peer_service;
mod reads;
mod remote;
mod undecodable;
mod unread;
mod watch;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::backups_server::BackupsServer;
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
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::{Inbound, Rights};
use atoll_server::probes::Probed;
use atoll_server::{Inspected, Shutdown, Stopped, serve};
use axum::middleware::from_fn_with_state;
use futures::Stream;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

pub(crate) use self::admission::Intake;
use crate::node::Node;
use crate::objects::Objects;
use crate::remote::RemoteNode;
use crate::transport::MAX_PEER_MESSAGE_BYTES;

/// A stream whose client moves nothing for this long is ended, since it holds memory.
const STALL: Duration = Duration::from_secs(30);

type Reply<T> = Result<Response<T>, Status>;

/// The services of a node, at home or in a remote group.
struct Api<P>(Arc<P>);

impl Api<Node> {
    /// The message of a request, and the objects as its caller may use them.
    fn open<T>(&self, request: Request<T>) -> (Cow<'_, Objects>, T) {
        (self.0.objects.within(Rights::of(&request)), request.into_inner())
    }
}

pub(crate) async fn serve_node(node: Arc<Node>, incoming: impl Stream<Item = Inbound>) -> Stopped {
    let routes = Routes::new(NodeServer::new(Api(node.clone())))
        .add_service(
            PeerServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
        )
        .add_service(
            HomeServer::new(Api(node.clone())).max_decoding_message_size(MAX_PEER_MESSAGE_BYTES),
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
    node: Arc<RemoteNode>,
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
async fn serve_clients<N: Probed + Inspected + admission::Gate>(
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
    let objects = ObjectsServer::new(Api(node.clone()))
        .max_decoding_message_size(admission::MAX_MESSAGE_BYTES);
    let routes = routes
        .add_service(objects)
        .add_service(DirectoriesServer::new(Api(node.clone())))
        .add_service(QueriesServer::new(Api(node.clone())))
        .add_service(LocksServer::new(Api(node.clone())))
        .add_service(ClusterServer::new(Api(node.clone())))
        .add_service(reflection().build_v1().expect("the descriptors are built in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    let routes =
        routes.into_axum_router().layer(from_fn_with_state(node.clone(), admission::admit::<N>));
    let health_names = [
        "",
        objects_server::SERVICE_NAME,
        directories_server::SERVICE_NAME,
        queries_server::SERVICE_NAME,
        locks_server::SERVICE_NAME,
    ];
    serve(node, routes.into(), &health_names, incoming, shutdown).await
}

fn address(key: &[u8]) -> Result<Address, Error> {
    Ok(Address::of(key)?)
}
