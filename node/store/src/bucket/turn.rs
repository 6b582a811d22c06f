//! One run of SlateDB's compactor: it gets jobs while the bucket has places for them, and then ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use slatedb::compactor::{
    Compaction, CompactionScheduler, CompactionSchedulerSupplier, CompactionSpec, CompactionStatus,
    CompactorStateView, SourceId,
};
use slatedb::config::CompactorOptions;
use slatedb::manifest::VersionedManifest;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::checked_store::CheckedStore;
use super::lanes::{Lane, Requests};
use super::merges;
use super::packs::Sources;
use super::read_ahead::ReadAhead;

/// A turn starts no further long merge after this time. Dead files are deleted only between turns.
const TURN: Duration = Duration::from_millis(500);
/// SlateDB starts a failing job again without end, and records each start. A turn ends after this
/// many records without progress. A job that is merely slow makes one a second.
const MAX_IDLE_RECORDS: u64 = 60;

/// What a turn does, beside going on with the jobs that it finds.
#[derive(Clone)]
pub(super) enum Work {
    /// The merges that are due in these lanes.
    Merges(Vec<Lane>),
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
    pub(super) requests: Arc<Requests>,
    pub(super) read_ahead_bytes: usize,
    /// Signals that a job has ended.
    pub(super) progress: Arc<Notify>,
    pub(super) ending: watch::Sender<Option<Ending>>,
}

struct TurnScheduler {
    turn: OneTurn,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When it gave out its first job.
    began: Option<Instant>,
    /// The jobs of its own that SlateDB has yet to ask about.
    proposed: Vec<CompactionSpec>,
    rewrites: usize,
    /// Whether each lane has been given jobs since it got its place.
    has_jobs: [bool; 2],
    /// By the id of each job.
    running: BTreeMap<u128, Running>,
}

#[derive(Default)]
struct Running {
    read_ahead: Option<Arc<ReadAhead>>,
    /// How many files it has written, and how far it has read. A job that drops all its rows writes
    /// nothing.
    progress: (usize, Vec<(usize, u64)>),
    /// The record in which it got that far.
    record: Option<u64>,
}

impl Running {
    fn is_stuck(&mut self, job: &Compaction, record: u64) -> bool {
        let is_waiting = self.read_ahead.as_deref().is_some_and(ReadAhead::lacks_memory);
        let read = self.read_ahead.as_deref().map(ReadAhead::progress).unwrap_or_default();
        let now = (job.output_ssts().len(), read);
        if is_waiting || now.0 > self.progress.0 || now.1 != self.progress.1 {
            (self.progress, self.record) = (now, None);
        }
        record > *self.record.get_or_insert(record) + MAX_IDLE_RECORDS
    }
}

impl CompactionSchedulerSupplier for OneTurn {
    fn compaction_scheduler(
        &self,
        _: &CompactorOptions,
    ) -> Box<dyn CompactionScheduler + Send + Sync> {
        Box::new(TurnScheduler { turn: self.clone(), state: Mutex::default() })
    }
}

fn active_jobs(view: &CompactorStateView) -> impl Iterator<Item = &Compaction> {
    view.compactions().into_iter().flat_map(|all| all.recent_compactions()).filter(|j| j.active())
}

/// A rewrite takes both lanes.
fn is_in(lane: Lane, job: &Compaction) -> bool {
    match lane {
        Lane::Short => job.spec().has_l0_sources(),
        Lane::Long => job.spec().has_sr_sources(),
    }
}

impl TurnScheduler {
    /// The next merges of a lane that has none running. The bucket goes to the back of the lane's
    /// queue after each.
    fn merges(
        &self,
        state: &mut State,
        lane: Lane,
        may_start: bool,
        manifest: &VersionedManifest,
    ) -> Vec<CompactionSpec> {
        let OneTurn { requests, read_ahead_bytes, .. } = &self.turn;
        if std::mem::take(&mut state.has_jobs[lane as usize]) {
            requests.withdraw(lane);
        }
        let jobs = merges::jobs(lane, manifest, *read_ahead_bytes as u64);
        if jobs.is_empty() {
            requests.withdraw(lane);
        }
        state.has_jobs[lane as usize] = !jobs.is_empty() && requests.ask(lane) && may_start;
        if state.has_jobs[lane as usize] { jobs } else { Vec::new() }
    }
}

impl CompactionScheduler for TurnScheduler {
    fn propose(&self, view: &CompactorStateView) -> Vec<CompactionSpec> {
        let (state, ending) = (&mut *self.state.lock(), &self.turn.ending);
        let (active, manifest) = (Vec::from_iter(active_jobs(view)), view.manifest());
        let record = view.compactions().map_or(0, |all| all.id());
        let has_ended = |id: &u128, _: &mut _| active.iter().all(|job| job.id().0 != *id);
        if state.running.extract_if(.., has_ended).count() > 0 {
            self.turn.progress.notify_one();
        }
        if active
            .iter()
            .any(|job| state.running.entry(job.id().0).or_default().is_stuck(job, record))
        {
            ending.send_replace(Some(Ending::Stuck));
        }
        if ending.borrow().is_some() {
            return Vec::new();
        }
        let is_young = state.began.is_none_or(|began| began.elapsed() < TURN);
        let is_busy = |lane| active.iter().any(|job| is_in(lane, job));
        let jobs = match &self.turn.work {
            Work::Merges(lanes) => {
                let idle = lanes.iter().copied().filter(|lane| !is_busy(*lane));
                let may_start = is_young || is_busy(Lane::Long);
                Vec::from_iter(idle.flat_map(|lane| self.merges(state, lane, may_start, manifest)))
            }
            Work::Rewrites(_) if !active.is_empty() => Vec::new(),
            Work::Rewrites(segments) => {
                Vec::from_iter(segments[state.rewrites..].iter().find_map(|segment| {
                    state.rewrites += 1;
                    merges::rewrite(manifest, segment)
                }))
            }
        };
        state.proposed.extend(jobs.iter().cloned());
        for job in &jobs {
            state.began.get_or_insert_with(Instant::now);
            tracing::debug!(bucket = %self.turn.path, %job, "merging");
        }
        if jobs.is_empty() && active.is_empty() {
            tracing::debug!(bucket = %self.turn.path, "no merge is left");
            ending.send_replace(Some(Ending::Idle(manifest.id())));
        }
        jobs
    }

    /// SlateDB asks before a job starts, and again before its result takes effect.
    fn validate(
        &self,
        view: &CompactorStateView,
        spec: &CompactionSpec,
    ) -> Result<(), slatedb::Error> {
        let OneTurn { starts_afresh, path, store, requests, read_ahead_bytes, .. } = &self.turn;
        let Some(job) = active_jobs(view).find(|job| job.spec() == spec) else { return Ok(()) };
        let mut state = self.state.lock();
        if job.status() != CompactionStatus::Submitted {
            // Its rows are written, so another merge can have its memory.
            state.running.entry(job.id().0).or_default().read_ahead = None;
            return Ok(());
        }
        let is_own = state.proposed.extract_if(.., |own| own == spec).count() > 0;
        if *starts_afresh && !is_own {
            return Err(slatedb::Error::invalid("this job is left from an earlier turn".into()));
        }
        let rows = spec.segment().clone()..[spec.segment(), &[u8::MAX; 20][..]].concat().into();
        let (rows, is_source) = (Sources::plain(rows), |id: SourceId| spec.sources().contains(&id));
        let plan = ReadAhead::plan(path, view.manifest(), rows, *read_ahead_bytes, is_source);
        state.running.entry(job.id().0).or_default().read_ahead =
            Some(store.read_ahead(plan.holding(requests.memory())));
        Ok(())
    }
}
