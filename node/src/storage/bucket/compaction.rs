//! Merges a bucket's files, and deletes the ones that merging replaced.
//!
//! SlateDB's own compactor polls all the time, and knows nothing of other buckets. Here it runs
//! only while there is work, and takes turns with the node's other buckets to bound their memory.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::ObjectStore;
use object_store::path::Path;
use slatedb::admin::Admin;
use slatedb::compactor::{
    CompactionScheduler, CompactionSchedulerSupplier, CompactionSpec, CompactorStateView,
    SizeTieredCompactionSchedulerSupplier,
};
use slatedb::config::{CompactionWorkerOptions, CompactorOptions, GarbageCollectorOptions};
use slatedb::manifest::Segment;
use slatedb::{
    CompactionFilter, CompactionFilterDecision, CompactionFilterError, CompactionFilterSupplier,
    CompactionJobContext, CompactorBuilder, Db, DbStatus, RowEntry, ValueDeletable,
};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::database::{BLOCK_SIZE, RETRIES, explain};
use super::steady_clock::SteadyClock;
use crate::clock::unix_ms;
use crate::storage::{StorageError, rows};

/// A segment is compacted once it has this many unmerged files.
const UNMERGED_FILES: usize = 6;
/// A turn starts no further job after this long, so that other buckets get theirs.
const TURN: Duration = Duration::from_millis(500);
/// How often a running compactor looks at its own progress.
const POLL: Duration = Duration::from_millis(20);
/// How long replaced files stay for the reads that began before. A read takes seconds at most.
const READ_GRACE: Duration = Duration::from_secs(60);
/// SlateDB keeps a file for five minutes, so this pass finds all from before the last.
const COLLECTION_INTERVAL: Duration = Duration::from_secs(6 * 60);

pub(super) struct Compaction {
    pub(super) db: Db,
    pub(super) admin: Admin,
    pub(super) clock: Arc<SteadyClock>,
    pub(super) path: Path,
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) turns: Arc<Semaphore>,
    pub(super) file_bytes: usize,
    pub(super) stop: CancellationToken,
    /// Why the last turn achieved nothing, if that is so.
    pub(super) failure: watch::Sender<Option<StorageError>>,
}

impl Compaction {
    pub(super) async fn run(self) {
        let mut status = self.db.subscribe();
        let mut next_collection = Instant::now() + COLLECTION_INTERVAL;
        // The manifests seen at the last two passes. A bucket that has not changed needs none.
        let mut collected_at = [0; 2];
        loop {
            let result = tokio::select! {
                biased;
                () = self.stop.cancelled() => return,
                () = sleep_until(next_collection) => {
                    next_collection = Instant::now() + COLLECTION_INTERVAL;
                    let manifest = self.db.manifest().id();
                    let unchanged = collected_at == [manifest; 2];
                    collected_at = [collected_at[1], manifest];
                    if unchanged { Ok(()) } else { self.collect().await.map_err(|error| explain(&self.path, error)) }
                }
                true = async { status.wait_for(|status| unmerged_files(status) >= UNMERGED_FILES).await.is_ok() } => {
                    let result = self.compact().await;
                    self.failure.send_replace(result.clone().err());
                    result
                }
            };
            if let Err(error) = result
                && !self.stop.is_cancelled()
            {
                tracing::warn!(%error, "compaction failed");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn compact(&self) -> Result<(), StorageError> {
        let runs = || {
            let manifest = self.db.manifest();
            let shape = |s: &Segment| (s.last_compacted_l0_sst_view_id(), s.compacted().len());
            Vec::from_iter(manifest.segments().iter().map(shape).filter(|shape| shape.1 > 0))
        };
        let before = runs();
        self.take_turn().await.map_err(|error| explain(&self.path, error))?;
        // SlateDB only logs why a job failed.
        if runs() == before {
            let cause =
                "no merge succeeds, perhaps for a damaged file; the node's log says why".into();
            return Err(StorageError::Unavailable {
                action: format!("compact {}", self.path),
                cause,
            });
        }
        Ok(())
    }

    async fn take_turn(&self) -> Result<(), slatedb::Error> {
        let Some(_turn) = self.stop.run_until_cancelled(self.turns.acquire()).await else {
            return Ok(());
        };
        let done = CancellationToken::new();
        let compactor = CompactorBuilder::new(self.path.clone(), self.store.clone())
            .with_options(self.options())
            .with_system_clock(self.clock.clone())
            .with_sst_block_size(BLOCK_SIZE)
            .with_scheduler_supplier(Arc::new(OneTurn {
                done: done.clone(),
                stop: self.stop.clone(),
            }))
            .with_compaction_filter_supplier(Arc::new(RemoveExpired))
            .build();
        let result = tokio::select! {
            result = compactor.run() => result,
            () = done.cancelled() => Ok(()),
        };
        result.and(compactor.stop().await)?;
        self.db.refresh_manifest().await
    }

    fn options(&self) -> CompactorOptions {
        let worker = CompactionWorkerOptions {
            max_concurrent_compactions: 1,
            max_subcompactions: 1,
            max_fetch_tasks: 1,
            bytes_to_fetch: self.file_bytes / 16,
            max_sst_size: self.file_bytes,
            min_filter_keys: 0,
            compactions_poll_interval: POLL,
            heartbeat_interval: Duration::from_secs(1),
            object_store_max_retries: RETRIES,
            ..CompactionWorkerOptions::default()
        };
        CompactorOptions {
            max_concurrent_compactions: 1,
            poll_interval: POLL,
            commit_compacted_interval: POLL,
            checkpoint_lifetime: READ_GRACE,
            // How long the job of a former owner blocks this one.
            worker_heartbeat_timeout: Duration::from_secs(5),
            scheduler_options: [("max_compaction_sources".into(), "12".into())].into(),
            worker: Some(worker),
            object_store_max_retries: RETRIES,
            ..CompactorOptions::default()
        }
    }

    async fn collect(&self) -> Result<(), slatedb::Error> {
        // The writer looks for the manifest after its own, so none after that may be deleted.
        self.db.refresh_manifest().await?;
        let options = GarbageCollectorOptions {
            wal_fence_options: None,
            // They need compare-and-swap, which a folder lacks. A stale writer that they would
            // stop is harmless here: its log is sealed, so it can acknowledge and collect nothing.
            boundary_files_enabled: false,
            object_store_max_retries: RETRIES,
            ..GarbageCollectorOptions::default()
        };
        self.admin.run_gc_once(options).await
    }
}

/// The most unmerged files that any segment has.
pub(super) fn unmerged_files(status: &DbStatus) -> usize {
    status.current_manifest.segments().iter().map(|segment| segment.l0().len()).max().unwrap_or(0)
}

/// Schedules as SlateDB would for one turn, and says when the last job has ended.
#[derive(Clone)]
struct OneTurn {
    done: CancellationToken,
    stop: CancellationToken,
}

struct TurnScheduler {
    turn: OneTurn,
    began: std::sync::OnceLock<Instant>,
    inner: Box<dyn CompactionScheduler + Send + Sync>,
}

impl CompactionSchedulerSupplier for OneTurn {
    fn compaction_scheduler(
        &self,
        options: &CompactorOptions,
    ) -> Box<dyn CompactionScheduler + Send + Sync> {
        let inner = SizeTieredCompactionSchedulerSupplier.compaction_scheduler(options);
        Box::new(TurnScheduler { turn: self.clone(), began: Default::default(), inner })
    }
}

impl CompactionScheduler for TurnScheduler {
    fn propose(&self, state: &CompactorStateView) -> Vec<CompactionSpec> {
        let stopped = self.turn.stop.is_cancelled();
        let over = stopped || self.began.get_or_init(Instant::now).elapsed() > TURN;
        let jobs = if over { Vec::new() } else { self.inner.propose(state) };
        let busy =
            state.compactions().is_some_and(|all| all.recent_compactions().any(|job| job.active()));
        if stopped || (jobs.is_empty() && !busy) {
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
struct RemoveExpired;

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
