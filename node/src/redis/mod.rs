//! The Redis port. Each connection is one task, which answers a hit by itself.
//!
//! A [`connection`] reads requests from its [`socket`]. It keeps a [`client`]'s settings and its
//! [`transaction`], tells [`about`] the server, and is [`replying`] to all else from its
//! node's [`backend`]. What it holds beyond its small buffers comes from a shared [`memory`].

mod about;
mod backend;
mod client;
mod connection;
mod link;
mod listener;
mod memory;
mod replying;
mod socket;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atoll_resp::Limits;
use atoll_runtime::budget::Budget;
use atoll_runtime::pool::Pool;
use atoll_runtime::{Metrics, Problem};
use atoll_server::access::{Credentials, Protocol};
use atoll_server::probes::Probed;
use futures::StreamExt;
use prometheus::{Histogram, IntCounter, IntGauge};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::backend::Backend;
use self::client::LOGIN_LIMIT;
use self::connection::Connection;
use self::link::Link;
use self::listener::Accepted;
pub use self::listener::RedisListener;
use self::memory::Memory;
use crate::metrics::NodeMetrics;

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
    memory: Memory,
    /// The turn of a command that reads the whole store. Each takes a core, and may gather a large
    /// reply, so one runs at a time.
    passes: Pool,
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
            memory: Memory::new(request_bytes),
            // They use one lane, and so half of this.
            passes: Pool::new(2),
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

    /// Takes connections until it is closed.
    async fn serve<B: Backend>(
        self: Arc<Self>,
        RedisListener { mut connections, tcp_port, max_files }: RedisListener,
        node: Arc<dyn Probed>,
        backend: impl Fn() -> B,
    ) {
        let server = Arc::new(Server {
            max_connections: self.max_connections.min(max_files),
            port: self.clone(),
            node,
            has_been_ready: AtomicBool::new(false),
            tcp_port,
            started: Instant::now(),
        });
        let (problem, mut last_id) = (Problem::default(), 0);
        while let Some(Some(accepted)) = self.closing.run_until_cancelled(connections.next()).await
        {
            match accepted {
                Ok(mut stream) if self.tasks.len() >= server.max_connections => {
                    self.refusals.inc();
                    // A new socket has room for this, so it does not wait.
                    let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
                }
                Ok(stream) => {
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
    async fn converse<B: Backend>(self: Arc<Self>, backend: B, stream: Accepted, id: i64) {
        // Boxed, since a handshake's state would otherwise weigh on every connection for good.
        match Box::pin(self.port.closing.run_until_cancelled(self.greet(stream))).await {
            Some(Some((link, lacks_tls))) => {
                Connection::new(self, backend, link, id).run(lacks_tls).await;
            }
            Some(None) => self.port.refusals.inc(),
            None => {}
        }
    }

    /// Takes the handshake, if there is one. Also returns whether one is missing.
    async fn greet(&self, stream: Accepted) -> Option<(Link, bool)> {
        let credentials = &self.port.credentials;
        let greet = match stream {
            Either::Left(tcp) => credentials.greet(tcp, Protocol::Redis),
            Either::Right(plain) => return Some((Link(Either::Right(plain)), false)),
        };
        let greeting = match credentials.are_required_of_clients() {
            true => timeout(LOGIN_LIMIT, greet).await.ok()?.ok()?,
            false => greet.await.ok()?,
        };
        Some((Link(Either::Left(greeting.transport)), greeting.lacks_tls))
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
