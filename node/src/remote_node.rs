//! Runs a member of a remote group.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use atoll_api::net::{BadAddress, Dialer};
use atoll_server::Stopped;
use atoll_server::access::Inbound;
use atoll_server::probes::Probed;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use prometheus::Registry;
use tokio::time::{sleep, timeout};

use crate::departure::{CALLS_LIMIT, FAREWELL_LIMIT};
use crate::grpc::serve_remote;
use crate::redis::{Port, RedisListener, RemoteBackend, accept_connections};
use crate::remote::{RemoteConfig, RemoteServices};

/// One start of a member of a remote group.
pub struct RemoteNode {
    services: Arc<RemoteServices>,
    redis: Arc<Port>,
}

impl RemoteNode {
    /// Builds a member, which does nothing until it is run.
    pub fn new(config: RemoteConfig, dialer: Dialer) -> Result<Arc<Self>, BadAddress> {
        let (budget, credentials) = (config.budget, config.credentials.clone());
        let services = Arc::new(RemoteServices::new(config, dialer)?);
        let redis = Port::new(&budget, credentials, services.metrics.clone());
        Ok(Arc::new(Self { services, redis }))
    }

    /// Serves the connections in `incoming`.
    pub fn run(
        self: Arc<Self>,
        incoming: BoxStream<'static, Inbound>,
    ) -> BoxFuture<'static, Stopped> {
        Box::pin(async move {
            tokio::select! {
                () = self.services.follower.follow_home() => unreachable!("it follows for ever"),
                stopped = serve_remote(self.services.clone(), incoming) => stopped,
            }
        })
    }

    /// Serves for `linger` more, gives up its leases, and finishes its calls. It must be running
    /// meanwhile.
    pub async fn leave(&self, linger: Duration) {
        self.services.is_stopping.store(true, Ordering::Relaxed);
        sleep(linger).await;
        let _ = tokio::join!(
            timeout(FAREWELL_LIMIT, self.services.follower.resign()),
            timeout(CALLS_LIMIT, self.services.server.close()),
            timeout(CALLS_LIMIT, self.redis.close())
        );
    }

    /// Serves the Redis protocol until the node leaves.
    pub fn serve_redis(self: Arc<Self>, listener: RedisListener) -> BoxFuture<'static, ()> {
        let (port, probed) = (self.redis.clone(), self.services.clone());
        let backend = move || RemoteBackend::new(&self.services);
        Box::pin(accept_connections(port, listener, probed, backend))
    }
}

impl Probed for RemoteNode {
    fn metrics(&self) -> &Registry {
        self.services.metrics()
    }

    fn is_stopping(&self) -> bool {
        self.services.is_stopping()
    }

    fn unready(&self) -> Option<String> {
        self.services.unready()
    }
}
