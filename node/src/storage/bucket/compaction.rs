//! Merges a bucket's files, and deletes the ones that merging replaced.
//!
//! SlateDB's own compactor polls all the time, and knows nothing of other buckets. Here it runs
//! only while there is work, and takes turns with the node's other buckets to bound their memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;
use object_store::path::Path;
use slatedb::admin::Admin;
use slatedb::config::{CompactionWorkerOptions, CompactorOptions, GarbageCollectorOptions};
use slatedb::manifest::Segment;
use slatedb::{CompactorBuilder, Db, DbStatus};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::database::{BLOCK_SIZE, RETRIES, explain};
use super::steady_clock::SteadyClock;
use super::turn::{OneTurn, RemoveExpired};
use crate::clock::first_wait;
use crate::storage::StorageError;

/// A segment is compacted once it has this many unmerged files.
const UNMERGED_FILES: usize = 6;
/// How often a running compactor looks at its own progress.
const POLL: Duration = Duration::from_millis(20);
/// The pause after a failure, in which the other buckets get their turns.
const RETRY: Duration = Duration::from_secs(5);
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
        let mut next_collection = Instant::now() + first_wait(COLLECTION_INTERVAL);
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
                sleep(RETRY).await;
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
            let cause = io::Error::other("no merge succeeds; the node's log says why");
            return Err(StorageError::failed(format_args!("compact {}", self.path), &cause));
        }
        Ok(())
    }

    async fn take_turn(&self) -> Result<(), slatedb::Error> {
        let Some(_turn) = self.stop.run_until_cancelled(self.turns.acquire()).await else {
            return Ok(());
        };
        let turn = OneTurn { done: CancellationToken::new(), stop: self.stop.clone() };
        let compactor = CompactorBuilder::new(self.path.clone(), self.store.clone())
            .with_options(self.options())
            .with_system_clock(self.clock.clone())
            .with_sst_block_size(BLOCK_SIZE)
            .with_scheduler_supplier(Arc::new(turn.clone()))
            .with_compaction_filter_supplier(Arc::new(RemoveExpired))
            .build();
        let result = tokio::select! {
            result = compactor.run() => result,
            () = turn.done.cancelled() => Ok(()),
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
        let _turn = self.turns.acquire().await;
        // The writer looks for the manifest after its own, so none after that may be deleted.
        self.db.refresh_manifest().await?;
        self.admin.run_gc_once(collection_options()).await
    }
}

pub(super) fn collection_options() -> GarbageCollectorOptions {
    GarbageCollectorOptions {
        wal_fence_options: None,
        // They need compare-and-swap, which a folder lacks. A stale writer that they would stop is
        // harmless here: its log is sealed, so it can acknowledge and collect nothing.
        boundary_files_enabled: false,
        object_store_max_retries: RETRIES,
        ..GarbageCollectorOptions::default()
    }
}

/// The most unmerged files that any segment has.
pub(super) fn unmerged_files(status: &DbStatus) -> usize {
    status.current_manifest.segments().iter().map(|segment| segment.l0().len()).max().unwrap_or(0)
}
