//! Leases, and the intervals that follow from their length.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

/// The share of a lease that its holder uses. Whoever waits for it to end waits for all of it,
/// so their clocks may differ in rate by the rest.
const USABLE_SHARE: f64 = 0.95;

/// When a holder must stop using a grant of `length`, for a request that was sent at `asked`.
pub fn usable_end(asked: Instant, length: Duration) -> Instant {
    asked + length.mul_f64(USABLE_SHARE)
}

/// The time until which its holder may serve. It starts out lapsed.
pub struct Lease {
    origin: Instant,
    end_ns: Arc<AtomicU64>,
}

impl Default for Lease {
    fn default() -> Self {
        Self { origin: Instant::now(), end_ns: Arc::default() }
    }
}

impl Lease {
    /// Extends the lease by a grant of `length`, for a request that was sent at `asked`.
    pub fn extend(&self, asked: Instant, length: Duration) {
        let end = usable_end(asked, length).saturating_duration_since(self.origin);
        self.end_ns.fetch_max(end.as_nanos() as u64, Ordering::Release);
    }

    /// When the holder must stop serving, unless the lease is extended first.
    pub fn end(&self) -> Instant {
        self.origin + Duration::from_nanos(self.end_ns.load(Ordering::Acquire))
    }

    /// For code that has no clock: an instant, and how many nanoseconds after it the lease ends.
    /// The number follows every later extension.
    pub fn shared_end(&self) -> (std::time::Instant, Arc<AtomicU64>) {
        (self.origin.into_std(), self.end_ns.clone())
    }

    /// Whether the holder may serve now.
    pub fn is_valid(&self) -> bool {
        Instant::now() < self.end()
    }
}

/// Every interval of the protocols, as a share of the lease.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// The length of a lease.
    pub lease: Duration,
}

impl Timing {
    /// How often leases are renewed: by an append to an idle log, or by a manager's reply.
    pub fn renewal(self) -> Duration {
        self.lease / 4
    }

    /// How often nodes report to coordinators, and coordinators look at each other. Also how long
    /// a read waits for a peer's copy before it goes to the volume.
    pub fn heartbeat(self) -> Duration {
        self.lease / 8
    }

    /// The longest pause between two tries of a call.
    pub fn retry(self) -> Duration {
        self.lease / 16
    }

    /// How long a request waits for an owner. The slowest failover takes a little over two leases.
    pub fn request(self) -> Duration {
        (self.lease * 5).max(Duration::from_secs(10))
    }
}
