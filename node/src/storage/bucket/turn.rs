//! What SlateDB's compactor calls during a turn: which jobs to run, and which rows to drop.

use std::sync::OnceLock;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use slatedb::compactor::{
    Compaction, CompactionScheduler, CompactionSchedulerSupplier, CompactionSpec,
    CompactorStateView, SizeTieredCompactionSchedulerSupplier,
};
use slatedb::config::CompactorOptions;
use slatedb::{
    CompactionFilter, CompactionFilterDecision, CompactionFilterError, CompactionFilterSupplier,
    CompactionJobContext, RowEntry, ValueDeletable,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::clock::unix_ms;
use crate::storage::rows;

/// A turn starts no further job after this long, so that other buckets get theirs.
const TURN: Duration = Duration::from_millis(500);
/// SlateDB starts a failing job again without end, and records each start. A turn ends after this
/// many records without progress. A job that is merely slow makes one a second.
const MAX_IDLE_RECORDS: u64 = 60;

/// Schedules as SlateDB would for one turn.
#[derive(Clone)]
pub(super) struct OneTurn {
    /// Cancelled when the last job has ended.
    pub(super) done: CancellationToken,
    /// Ends the turn early.
    pub(super) stop: CancellationToken,
}

struct TurnScheduler {
    turn: OneTurn,
    began: OnceLock<Instant>,
    progress: Mutex<Progress>,
    inner: Box<dyn CompactionScheduler + Send + Sync>,
}

/// The farthest that the current job has got, and the record in which it did.
#[derive(Default)]
struct Progress {
    job: u128,
    bytes: u64,
    record: u64,
}

impl Progress {
    fn is_stuck(&mut self, job: &Compaction, record: u64) -> bool {
        let now = Self { job: job.id().0, bytes: job.bytes_processed(), record };
        if now.job != self.job || now.bytes > self.bytes {
            *self = now;
        }
        record > self.record + MAX_IDLE_RECORDS
    }
}

impl CompactionSchedulerSupplier for OneTurn {
    fn compaction_scheduler(
        &self,
        options: &CompactorOptions,
    ) -> Box<dyn CompactionScheduler + Send + Sync> {
        let inner = SizeTieredCompactionSchedulerSupplier.compaction_scheduler(options);
        Box::new(TurnScheduler {
            turn: self.clone(),
            began: OnceLock::new(),
            progress: Mutex::default(),
            inner,
        })
    }
}

impl CompactionScheduler for TurnScheduler {
    fn propose(&self, state: &CompactorStateView) -> Vec<CompactionSpec> {
        let active = state
            .compactions()
            .and_then(|all| Some((all.recent_compactions().find(|job| job.active())?, all.id())));
        let is_stuck =
            active.is_some_and(|(job, record)| self.progress.lock().is_stuck(job, record));
        let must_end = is_stuck || self.turn.stop.is_cancelled();
        let is_over = must_end || self.began.get_or_init(Instant::now).elapsed() > TURN;
        let jobs = if is_over { Vec::new() } else { self.inner.propose(state) };
        if must_end || (jobs.is_empty() && active.is_none()) {
            self.turn.done.cancel();
        }
        jobs
    }

    fn validate(
        &self,
        state: &CompactorStateView,
        job: &CompactionSpec,
    ) -> Result<(), slatedb::Error> {
        self.inner.validate(state, job)
    }
}

/// Deletes expired objects and receipts as they pass through a merge.
pub(super) struct RemoveExpired;

#[async_trait]
impl CompactionFilterSupplier for RemoveExpired {
    async fn create_compaction_filter(
        &self,
        _: &CompactionJobContext,
    ) -> Result<Box<dyn CompactionFilter>, CompactionFilterError> {
        Ok(Box::new(ExpiryFilter { now_ms: unix_ms() }))
    }
}

struct ExpiryFilter {
    now_ms: u64,
}

#[async_trait]
impl CompactionFilter for ExpiryFilter {
    async fn filter(
        &mut self,
        row: &RowEntry,
    ) -> Result<CompactionFilterDecision, CompactionFilterError> {
        let ValueDeletable::Value(value) = &row.value else {
            return Ok(CompactionFilterDecision::Keep);
        };
        if rows::expires_at_ms(&row.key, value).is_none_or(|expiry| expiry > self.now_ms) {
            return Ok(CompactionFilterDecision::Keep);
        }
        // An object leaves a tombstone, which hides its earlier values and goes in a later merge.
        // A receipt has no earlier value that still counts.
        Ok(match row.key[0] == rows::Kind::Receipt as u8 {
            true => CompactionFilterDecision::Drop,
            false => CompactionFilterDecision::Modify(ValueDeletable::Tombstone),
        })
    }

    async fn on_compaction_end(&mut self) -> Result<(), CompactionFilterError> {
        Ok(())
    }
}
