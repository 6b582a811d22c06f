//! The clock of a bucket's SlateDB.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use slatedb::manifest::VersionedManifest;
use slatedb_common::clock::{SystemClock, SystemClockTicker};
use tokio::time::Instant;

/// SlateDB refuses to write while its clock is behind its last write. This one never is, whatever
/// the clock of the bucket's former owner said.
#[derive(Debug)]
pub(super) struct SteadyClock {
    start: Mutex<DateTime<Utc>>,
    started: Instant,
}

impl SteadyClock {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { start: Mutex::new(Utc::now()), started: Instant::now() })
    }

    /// Moves it ahead of every write in a manifest, and of the time in its files' names.
    pub(super) fn advance_past(&self, manifest: &VersionedManifest) {
        let segments = manifest.segments().iter();
        let names = segments.flat_map(|segment| {
            let unmerged = segment.l0().iter().map(|file| file.sst.id.value());
            unmerged.chain(segment.last_compacted_l0_sst_view_id())
        });
        let last_write_ms = manifest.last_l0_clock_tick();
        let last_ms = names.map(|name| name.timestamp_ms() as i64).fold(last_write_ms, i64::max);
        let floor = DateTime::from_timestamp_millis(last_ms).unwrap_or_default();
        let mut start = self.start.lock();
        *start = (*start).max(floor - self.started.elapsed());
    }
}

impl SystemClock for SteadyClock {
    fn now(&self) -> DateTime<Utc> {
        *self.start.lock() + self.started.elapsed()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn ticker(&self, duration: Duration) -> SystemClockTicker<'_> {
        SystemClockTicker::new(self, duration)
    }
}
