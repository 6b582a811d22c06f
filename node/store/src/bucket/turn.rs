//! What SlateDB's compactor calls during a turn: which jobs to run, and which rows to drop.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use atoll_core::rows;
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use slatedb::compactor::{
    Compaction, CompactionScheduler, CompactionSchedulerSupplier, CompactionSpec, CompactionStatus,
    CompactorStateView, SizeTieredCompactionSchedulerSupplier, SourceId,
};
use slatedb::config::CompactorOptions;
use slatedb::manifest::VersionedManifest;
use slatedb::{
    CompactionFilter, CompactionFilterDecision, CompactionFilterError, CompactionFilterSupplier,
    CompactionJobContext, RowEntry, ValueDeletable,
};
use tokio::sync::watch;
use tokio::time::Instant;

use super::checked_store::CheckedStore;
use super::read_ahead::ReadAhead;

/// A turn of merges starts no further job after this long, so that other buckets get theirs.
const TURN: Duration = Duration::from_millis(500);
/// SlateDB starts a failing job again without end, and records each start. A turn ends after this
/// many records without progress. A job that is merely slow makes one a second.
const MAX_IDLE_RECORDS: u64 = 60;

/// What a turn does once the jobs that it has found are over.
#[derive(Clone)]
pub(super) enum Work {
    /// Whatever SlateDB would merge.
    Merges,
    /// Merges all files of each of these segments into one run.
    Rewrites(Vec<Bytes>),
}

#[derive(Clone, Copy)]
pub(super) enum Ending {
    /// No job is left, as of this manifest.
    Idle(u64),
    Stuck,
}

/// Schedules one turn.
#[derive(Clone)]
pub(super) struct OneTurn {
    pub(super) work: Work,
    /// Whether it calls off a job that an earlier turn has left, in place of going on with it.
    pub(super) starts_afresh: bool,
    pub(super) path: Path,
    pub(super) store: Arc<CheckedStore>,
    pub(super) read_ahead_bytes: usize,
    pub(super) ending: watch::Sender<Option<Ending>>,
}

struct TurnScheduler {
    turn: OneTurn,
    state: Mutex<State>,
    inner: Box<dyn CompactionScheduler + Send + Sync>,
}

#[derive(Default)]
struct State {
    /// When no job of an earlier turn was left.
    began: Option<Instant>,
    rewrites: usize,
    progress: Progress,
    read_ahead: Option<Arc<ReadAhead>>,
}

/// The farthest that the current job has got, and the record in which it did.
#[derive(Default)]
struct Progress {
    job: u128,
    files_written: usize,
    /// A job that drops all its rows writes nothing.
    read: Vec<(usize, u64)>,
    record: u64,
}

impl State {
    fn is_stuck(&mut self, job: &Compaction, record: u64) -> bool {
        let read = self.read_ahead.as_deref().map(ReadAhead::progress).unwrap_or_default();
        let now =
            Progress { job: job.id().0, files_written: job.output_ssts().len(), read, record };
        let then = &mut self.progress;
        if now.job != then.job || now.files_written > then.files_written || now.read != then.read {
            *then = now;
        }
        record > then.record + MAX_IDLE_RECORDS
    }
}

impl CompactionSchedulerSupplier for OneTurn {
    fn compaction_scheduler(
        &self,
        options: &CompactorOptions,
    ) -> Box<dyn CompactionScheduler + Send + Sync> {
        let inner = SizeTieredCompactionSchedulerSupplier.compaction_scheduler(options);
        Box::new(TurnScheduler { turn: self.clone(), state: Mutex::default(), inner })
    }
}

/// The job that is under way, and the number of the record that says so.
fn active_job(view: &CompactorStateView) -> Option<(&Compaction, u64)> {
    let all = view.compactions()?;
    Some((all.recent_compactions().find(|job| job.active())?, all.id()))
}

impl CompactionScheduler for TurnScheduler {
    fn propose(&self, view: &CompactorStateView) -> Vec<CompactionSpec> {
        let (mut state, ending) = (self.state.lock(), &self.turn.ending);
        if ending.borrow().is_some() {
            return Vec::new();
        }
        if let Some((job, record)) = active_job(view) {
            if state.is_stuck(job, record) {
                ending.send_replace(Some(Ending::Stuck));
            }
            return Vec::new();
        }
        let began = *state.began.get_or_insert_with(Instant::now);
        let jobs = match &self.turn.work {
            Work::Merges if began.elapsed() > TURN => Vec::new(),
            Work::Merges => self.inner.propose(view),
            Work::Rewrites(segments) => {
                Vec::from_iter(segments[state.rewrites..].iter().find_map(|segment| {
                    state.rewrites += 1;
                    rewrite(view.manifest(), segment)
                }))
            }
        };
        if jobs.is_empty() {
            ending.send_replace(Some(Ending::Idle(view.manifest().id())));
        }
        jobs
    }

    /// SlateDB asks before a job starts, and again before its result takes effect.
    fn validate(
        &self,
        view: &CompactorStateView,
        job: &CompactionSpec,
    ) -> Result<(), slatedb::Error> {
        let OneTurn { starts_afresh, path, store, read_ahead_bytes, .. } = &self.turn;
        if active_job(view).is_some_and(|(job, _)| job.status() == CompactionStatus::Submitted) {
            let mut state = self.state.lock();
            if *starts_afresh && state.began.is_none() {
                return Err(slatedb::Error::invalid("this job has failed before".into()));
            }
            let rows = job.segment().clone()..[job.segment(), &[u8::MAX; 10][..]].concat().into();
            let is_source = |source: SourceId| job.sources().contains(&source);
            let plan = ReadAhead::plan(path, view.manifest(), &rows, *read_ahead_bytes, is_source);
            state.read_ahead = Some(store.read_ahead(plan));
        }
        self.inner.validate(view, job)
    }
}

/// The job that merges all of a segment, unless that has no files.
fn rewrite(manifest: &VersionedManifest, prefix: &Bytes) -> Option<CompactionSpec> {
    let segment = manifest.segment(prefix)?;
    let unmerged = segment.l0().iter().map(|file| SourceId::SstView(file.id));
    let runs = segment.compacted().iter().map(|run| SourceId::SortedRun(run.id));
    let sources = Vec::from_iter(unmerged.chain(runs));
    // The result takes the id of the oldest run, or else one that no segment has.
    let all_runs = manifest.segments().iter().flat_map(|segment| segment.compacted());
    let unused = all_runs.map(|run| run.id + 1).max().unwrap_or(0);
    let destination = segment.compacted().last().map_or(unused, |run| run.id);
    (!sources.is_empty()).then(|| CompactionSpec::for_segment(prefix.clone(), sources, destination))
}

/// Deletes expired objects and receipts as they pass through a merge.
pub(super) struct RemoveExpired;

#[async_trait]
impl CompactionFilterSupplier for RemoveExpired {
    async fn create_compaction_filter(
        &self,
        job: &CompactionJobContext,
    ) -> Result<Box<dyn CompactionFilter>, CompactionFilterError> {
        let oldest_through = job.retention_min_seq.filter(|_| job.is_dest_last_run).unwrap_or(0);
        Ok(Box::new(ExpiryFilter { now_ms: unix_ms(), oldest_through }))
    }
}

struct ExpiryFilter {
    now_ms: u64,
    /// A row of this commit or an earlier one hides no other value of its key.
    oldest_through: u64,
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
        Ok(match row.key[0] == rows::Kind::Receipt as u8 || row.seq <= self.oldest_through {
            true => CompactionFilterDecision::Drop,
            false => CompactionFilterDecision::Modify(ValueDeletable::Tombstone),
        })
    }

    async fn on_compaction_end(&mut self) -> Result<(), CompactionFilterError> {
        Ok(())
    }
}
