//! What the connections of a Redis port share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use atoll_resp::Limits;
use atoll_runtime::Metrics;
use atoll_runtime::budget::Budget;
use atoll_runtime::pool::Pool;
use atoll_server::access::Credentials;
use atoll_server::probes::Probed;
use prometheus::{Histogram, IntCounter, IntGauge};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::memory::Memory;
use crate::metrics::NodeMetrics;

/// Redis's own limits.
const MAX_BULK_BYTES: usize = 512 << 20;
const MAX_CONNECTIONS: usize = 10_000;
/// A node takes one connection for each so much of its memory.
const MEMORY_PER_CONNECTION: usize = 64 << 10;
/// What a request or a reply may have beside its longest string.
const FRAMING_BYTES: usize = 64 << 10;

/// What a node's connections share.
pub(crate) struct Port {
    pub(super) limits: Limits,
    pub(super) max_connections: usize,
    /// The bytes that connections may hold beyond their small buffers.
    pub(super) memory: Memory,
    /// The turn of a command that reads the whole store. Each takes a core, and may gather a large
    /// reply, so one runs at a time.
    pub(super) passes: Pool,
    pub(super) credentials: Credentials,
    pub(super) closing: CancellationToken,
    pub(super) tasks: TaskTracker,
    pub(super) metrics: Arc<NodeMetrics>,
    pub(super) connections: IntGauge,
    pub(super) refusals: IntCounter,
    pub(super) read_seconds: Histogram,
    pub(super) write_seconds: Histogram,
}

/// A port that is listening.
pub(super) struct Server {
    pub(super) port: Arc<Port>,
    pub(super) node: Arc<dyn Probed>,
    pub(super) has_been_ready: AtomicBool,
    pub(super) max_connections: usize,
    pub(super) tcp_port: u16,
    pub(super) started: Instant,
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
}

impl Server {
    /// Why the node cannot serve yet. Once it could, requests wait through any outage.
    #[inline]
    pub(super) fn loading(&self) -> Option<String> {
        if self.has_been_ready.load(Relaxed) {
            return None;
        }
        let unready = self.node.unready().filter(|_| !self.node.is_stopping());
        self.has_been_ready.fetch_or(unready.is_none(), Relaxed);
        unready
    }
}
