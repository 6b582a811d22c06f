//! The clock of a bucket's SlateDB.

use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use slatedb_common::clock::{SystemClock, SystemClockTicker};
use tokio::time::Instant;

/// SlateDB refuses to write while its clock is behind its last write. This one never is, whatever
/// the clock of the bucket's former owner said.
#[derive(Debug)]
pub(super) struct SteadyClock {
    start: DateTime<Utc>,
    started: Instant,
}

impl SteadyClock {
    pub(super) fn not_before(unix_ms: i64) -> Self {
        let floor = DateTime::from_timestamp_millis(unix_ms).unwrap_or_default();
        Self { start: Utc::now().max(floor), started: Instant::now() }
    }
}

impl SystemClock for SteadyClock {
    fn now(&self) -> DateTime<Utc> {
        self.start + self.started.elapsed()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn ticker(&self, duration: Duration) -> SystemClockTicker<'_> {
        SystemClockTicker::new(self, duration)
    }
}
