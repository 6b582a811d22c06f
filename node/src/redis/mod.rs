//! The Redis port. Each connection is one task, which answers a hit by itself.
//!
//! A [`connection`] reads requests from its [`socket`]. It keeps a [`client`]'s settings and its
//! [`transaction`], tells [`about`] the server, and is [`replying`] to all else from its
//! node's [`backend`].

mod about;
mod backend;
mod client;
mod connection;
mod link;
mod replying;
mod socket;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use atoll_resp::Limits;
use prometheus::{Histogram, IntCounter, IntGauge};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::backend::Backend;
use self::connection::Connection;
use crate::access::{Credentials, Protocol};
use crate::budget::Budget;
use crate::metrics::{Metrics, NodeMetrics};
use crate::probes::Probed;
use crate::problem::Problem;

/// Redis's own limits.
const MAX_BULK_BYTES: usize = 512 << 20;
const MAX_CONNECTIONS: usize = 10_000;
/// A node takes one connection for each so much of its memory.
const MEMORY_PER_CONNECTION: usize = 64 << 10;
/// What a request or a reply may have beside its longest string.
const FRAMING_BYTES: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// What a node's connections share.
pub(crate) struct Port {
    limits: Limits,
    max_connections: usize,
    /// The bytes that connections may hold beyond their small buffers.
    memory: Arc<Semaphore>,
    credentials: Credentials,
    closing: CancellationToken,
    tasks: TaskTracker,
    metrics: Arc<NodeMetrics>,
    connections: IntGauge,
    refusals: IntCounter,
    read_seconds: Histogram,
    write_seconds: Histogram,
}

/// A port that is listening.
struct Server {
    port: Arc<Port>,
    node: Arc<dyn Probed>,
    has_been_ready: AtomicBool,
    max_connections: usize,
    tcp_port: u16,
    started: Instant,
}

impl Port {
    pub(crate) fn new(
        budget: &Budget,
        credentials: Credentials,
        metrics: Arc<NodeMetrics>,
    ) -> Arc<Self> {
        let bulk_bytes = (budget.memory_bytes / 16).min(MAX_BULK_BYTES);
        let request_bytes = bulk_bytes + FRAMING_BYTES;
        let own = Metrics(metrics.registry.clone());
        Arc::new(Self {
            // Each argument takes this much beside its bytes.
            limits: Limits { arguments: bulk_bytes / 64, bulk_bytes, request_bytes },
            max_connections: (budget.memory_bytes / MEMORY_PER_CONNECTION).min(MAX_CONNECTIONS),
            memory: Arc::new(Semaphore::new(2 * request_bytes)),
            credentials,
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
            connections: own.gauge("atoll_redis_connections", "Connections to the Redis port."),
            refusals: own.counter(
                "atoll_redis_refusals_total",
                "Redis connections that were ended for passing a limit or breaking the protocol.",
            ),
            read_seconds: metrics.request_seconds.with_label_values(&["RedisRead"]),
            write_seconds: metrics.request_seconds.with_label_values(&["RedisWrite"]),
            metrics,
        })
    }

    /// Ends each connection between two requests, and resolves once all have ended.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Takes connections, up to `max_files` at once, until it is closed.
    async fn serve<B: Backend>(
        self: Arc<Self>,
        listener: TcpListener,
        max_files: usize,
        node: Arc<dyn Probed>,
        backend: impl Fn() -> B,
    ) {
        let server = Arc::new(Server {
            max_connections: self.max_connections.min(max_files),
            port: self.clone(),
            node,
            has_been_ready: AtomicBool::new(false),
            tcp_port: listener.local_addr().map_or(0, |address| address.port()),
            started: Instant::now(),
        });
        let (problem, mut last_id) = (Problem::default(), 0);
        while let Some(accepted) = self.closing.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((mut stream, _)) if self.tasks.len() >= server.max_connections => {
                    self.refusals.inc();
                    // A new socket has room for this, so it does not wait.
                    let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
                }
                Ok((stream, _)) => {
                    last_id += 1;
                    self.tasks.spawn(server.clone().converse(backend(), stream, last_id));
                }
                Err(error) => {
                    problem.report(&error);
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }
}

impl Server {
    async fn converse<B: Backend>(self: Arc<Self>, backend: B, stream: TcpStream, id: i64) {
        let greet = self.port.credentials.greet(stream, Protocol::Redis);
        // Boxed, since a handshake's state would otherwise weigh on every connection for good.
        match Box::pin(self.port.closing.run_until_cancelled(greet)).await {
            Some(Ok(greeting)) => {
                Connection::new(self, backend, greeting.transport, id)
                    .run(greeting.lacks_tls)
                    .await;
            }
            Some(Err(_)) => self.port.refusals.inc(),
            None => {}
        }
    }

    /// Why the node cannot serve yet. Once it could, requests wait through any outage.
    #[inline]
    fn loading(&self) -> Option<String> {
        if self.has_been_ready.load(Relaxed) {
            return None;
        }
        let unready = self.node.unready().filter(|_| !self.node.is_stopping());
        self.has_been_ready.fetch_or(unready.is_none(), Relaxed);
        unready
    }
}
