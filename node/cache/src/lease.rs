//! A holder's view of a lease that another task extends.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// When a lease ends. Reading that takes no lock, so a hit can check it.
#[derive(Clone)]
pub struct LeaseView {
    origin: Instant,
    end_ns: Arc<AtomicU64>,
}

impl LeaseView {
    /// A lease that ends `end_ns` nanoseconds after `origin`.
    pub fn new(origin: Instant, end_ns: Arc<AtomicU64>) -> Self {
        Self { origin, end_ns }
    }

    #[inline]
    pub(crate) fn is_valid(&self, now: Instant) -> bool {
        now < self.origin + Duration::from_nanos(self.end_ns.load(Ordering::Acquire))
    }
}
