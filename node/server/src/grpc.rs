//! The gRPC server of every process: its health, its guard, and how it stops.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::process_server::{Process, ProcessServer};
use atoll_api::internal::{InspectRequest, InspectResponse};
use atoll_api::net;
use atoll_placement::Table;
use axum::middleware::from_fn_with_state;
use futures::{Stream, StreamExt};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;

use crate::access::{Credentials, Inbound};
use crate::guard;
use crate::probes::Probed;

/// How often the health service is brought up to date.
const HEALTH_INTERVAL: Duration = Duration::from_millis(100);
/// A connection whose other end has vanished is closed after twice this.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Why a node or a coordinator has stopped. Each is a reason to start a new one.
#[derive(Debug, thiserror::Error)]
pub enum Stopped {
    /// A coordinator took the node for dead.
    #[error("this node was evicted and its log sealed; its buckets have new owners")]
    Evicted,
    /// Another coordinator has registered under this one's name.
    #[error("another coordinator has taken this one's name")]
    Replaced,
    /// The gRPC server ended.
    #[error("the gRPC server stopped: {0}")]
    Server(String),
    /// The system has refused the thread that keeps the lease.
    #[error("cannot start a thread: {0}")]
    Thread(#[source] std::io::Error),
}

/// A process that can say how it is.
pub trait Inspected: Send + Sync + 'static {
    /// What it asks of its callers.
    fn credentials(&self) -> &Credentials;

    /// The newest ownership table that it knows.
    fn table(&self) -> Arc<Table>;

    /// How it is.
    fn inspect(&self) -> InspectResponse;
}

/// Ends a server without breaking a call.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// Cancelled once the server has been asked to end.
    pub asked: CancellationToken,
    done: CancellationToken,
}

impl Shutdown {
    /// Tells callers to go elsewhere, and resolves once their calls have finished.
    pub async fn close(&self) {
        self.asked.cancel();
        self.done.cancelled().await;
    }
}

/// Adds what every process serves. `health_names` are the services that report its readiness.
pub async fn serve<P: Probed + Inspected>(
    process: Arc<P>,
    routes: Routes,
    health_names: &[&str],
    incoming: impl Stream<Item = Inbound>,
    shutdown: &Shutdown,
) -> Stopped {
    let (reporter, health) = tonic_health::server::health_reporter();
    let report_health = async {
        let mut reported = None;
        loop {
            let status =
                process.unready().map_or(ServingStatus::Serving, |_| ServingStatus::NotServing);
            if reported.replace(status) != Some(status) {
                for name in health_names {
                    reporter.set_service_status(name, status).await;
                }
            }
            tokio::time::sleep(HEALTH_INTERVAL).await;
        }
    };
    let routes =
        routes.add_service(health).add_service(ProcessServer::new(Inspection(process.clone())));
    let guard = from_fn_with_state(process.credentials().clone(), guard::check);
    let routes = Routes::from(routes.into_axum_router().layer(guard));
    let server = Server::builder()
        .initial_stream_window_size(net::STREAM_WINDOW_BYTES)
        .initial_connection_window_size(net::CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(net::MAX_STREAMS)
        // Callers cancel whole connections' worth of calls when a peer fails.
        .http2_max_pending_accept_reset_streams(Some(net::MAX_STREAMS as usize))
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .http2_keepalive_timeout(Some(KEEP_ALIVE))
        .add_routes(routes)
        .serve_with_incoming_shutdown(
            incoming.map(Ok::<_, Infallible>),
            shutdown.asked.cancelled(),
        );
    let result = tokio::select! {
        biased;
        never = report_health => never,
        result = server => result,
    };
    if shutdown.asked.is_cancelled() {
        // Whoever asked has more to do, and then ends the process.
        shutdown.done.cancel();
        std::future::pending::<()>().await;
    }
    Stopped::Server(
        result.map_or_else(|e| atoll_api::describe(&e), |()| "no more connections".into()),
    )
}

struct Inspection<P>(Arc<P>);

#[tonic::async_trait]
impl<P: Inspected> Process for Inspection<P> {
    async fn inspect(
        &self,
        request: Request<InspectRequest>,
    ) -> Result<Response<InspectResponse>, Status> {
        let table = request.get_ref().with_table.then(|| Table::clone(&self.0.table()).into());
        Ok(InspectResponse { table, ..self.0.inspect() }.into())
    }
}
