//! Merges a bucket's files.
//!
//! SlateDB's own compactor polls all the time, and knows nothing of other buckets. Here it runs
//! only while there is work, and takes turns with the node's other buckets to bound their memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::path::Path;
use slatedb::config::{
    CheckpointOptions, CheckpointScope, CompactionWorkerOptions, CompactorOptions,
};
use slatedb::manifest::Segment;
use slatedb::{CompactorBuilder, Db, DbStatus};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::checked_store::CheckedStore;
use super::database::{BLOCK_SIZE, explain_upkeep};
use super::read_ahead::LONG_READ_BYTES;
use super::steady_clock::SteadyClock;
use super::turn::{Ending, OneTurn, RemoveExpired, Work};
use crate::StorageError;

/// How often a running compactor looks at its own progress.
const POLL: Duration = Duration::from_millis(20);
/// For checkpoints that SlateDB makes and nobody needs. Its compactor has them keep replaced files
/// for reads, which [`super::collection::Reads`] does here.
const NO_TIME: Duration = Duration::from_millis(1);

pub(super) struct Compaction {
    pub(super) db: Db,
    pub(super) clock: Arc<SteadyClock>,
    pub(super) path: Path,
    /// The writer's.
    pub(super) store: Arc<CheckedStore>,
    pub(super) turns: Arc<Semaphore>,
    pub(super) file_bytes: usize,
    /// Whether files that do not overlap are joined as they are. Dead rows then stay in them.
    pub(super) joins_files: bool,
    pub(super) stop: CancellationToken,
    /// Whether the last turn has failed. Its job is then called off: it may never fit on the
    /// volume, and would hold up the others.
    pub(super) has_failed: bool,
}

impl Compaction {
    /// Takes a turn at the merges that keep reads fast.
    pub(super) async fn merge(&mut self) -> Result<(), StorageError> {
        let runs = |db: &Db| {
            let manifest = db.manifest();
            let shape = |s: &Segment| (s.last_compacted_l0_sst_view_id(), s.compacted().len());
            Vec::from_iter(manifest.segments().iter().map(shape).filter(|shape| shape.1 > 0))
        };
        let before = runs(&self.db);
        self.take_turn(Work::Merges).await?;
        if runs(&self.db) == before { Err(self.no_merge_succeeds()) } else { Ok(()) }
    }

    /// Writes segments anew, without their deleted, overwritten and expired rows.
    pub(super) async fn rewrite(&mut self, segments: Vec<Bytes>) -> Result<(), StorageError> {
        let manifest = self.db.manifest();
        if manifest.recent_snapshot_min_seq() < manifest.last_l0_seq() {
            // A scan was under way at the last flush. Merges keep the rows that it saw until the
            // writer's next manifest, and a checkpoint is the way to get one.
            let options = CheckpointOptions { lifetime: Some(NO_TIME), ..Default::default() };
            let made = self.db.create_checkpoint(CheckpointScope::Durable, &options);
            self.store.unless_failing(made).await?.map_err(|e| explain_upkeep(&self.path, e))?;
        }
        self.take_turn(Work::Rewrites(segments)).await
    }

    /// Ends the jobs of all earlier compactors, also those of former owners. A file that one of them
    /// has written is afterwards in the writer's manifest, or will never be in any.
    pub(super) async fn fence(&mut self) -> Result<(), StorageError> {
        self.take_turn(Work::Rewrites(Vec::new())).await
    }

    async fn take_turn(&mut self, work: Work) -> Result<(), StorageError> {
        let ended_at = self.run_compactor(work).await;
        self.has_failed = ended_at.is_err();
        let ended_at = ended_at?;
        self.refresh().await?;
        match self.db.manifest().id() >= ended_at {
            true => Ok(()),
            false => Err(self.failed("the volume does not show the newest manifest yet")),
        }
    }

    /// Has the writer read the manifests that others have written. It fails if that is fenced.
    pub(super) async fn refresh(&self) -> Result<(), StorageError> {
        let refreshed = self.store.unless_failing(self.db.refresh_manifest()).await?;
        refreshed.map_err(|error| explain_upkeep(&self.path, error))
    }

    /// Returns the id of the manifest that it ended with.
    async fn run_compactor(&self, work: Work) -> Result<u64, StorageError> {
        let stopped = || self.failed("the bucket is closed");
        let _turn =
            self.stop.run_until_cancelled(self.turns.acquire()).await.ok_or_else(stopped)?;
        // The writer may have been fenced, and this would disturb its successor's compactor.
        if self.db.status().close_reason.is_some() {
            return Err(stopped());
        }
        let (store, (ending, mut ended)) = (self.store.sibling(), watch::channel(None));
        let turn = OneTurn {
            work,
            starts_afresh: self.has_failed,
            path: self.path.clone(),
            store: store.clone(),
            read_ahead_bytes: self.file_bytes / 2,
            ending,
        };
        let compactor = CompactorBuilder::new(self.path.clone(), store.clone())
            .with_options(self.options())
            .with_system_clock(self.clock.clone())
            .with_sst_block_size(BLOCK_SIZE)
            .with_scheduler_supplier(Arc::new(turn))
            .with_compaction_filter_supplier(Arc::new(RemoveExpired))
            .build();
        let run = async {
            tokio::select! {
                Err(error) = compactor.run() => Err(explain_upkeep(&self.path, error)),
                ending = async { *ended.wait_for(Option::is_some).await.ok()? } => match ending {
                    Some(Ending::Idle(manifest)) => Ok(manifest),
                    _ => Err(self.no_merge_succeeds()),
                },
                () = self.stop.cancelled() => Err(stopped()),
            }
        };
        let result = store.unless_failing(run).await.flatten();
        let has_stopped = compactor.stop().await.map_err(|e| explain_upkeep(&self.path, e));
        result.and_then(|manifest| has_stopped.map(|()| manifest))
    }

    /// SlateDB only logs why a job failed.
    fn no_merge_succeeds(&self) -> StorageError {
        self.failed("no merge succeeds; the node's log says why")
    }

    fn failed(&self, cause: &str) -> StorageError {
        StorageError::failed(format_args!("compact {}", self.path), &io::Error::other(cause))
    }

    fn options(&self) -> CompactorOptions {
        let worker = CompactionWorkerOptions {
            max_concurrent_compactions: 1,
            max_subcompactions: 1,
            max_fetch_tasks: 1,
            bytes_to_fetch: LONG_READ_BYTES,
            max_sst_size: self.file_bytes,
            min_filter_keys: 0,
            compactions_poll_interval: POLL,
            heartbeat_interval: Duration::from_secs(1),
            object_store_max_retries: Some(0),
            ..CompactionWorkerOptions::default()
        };
        CompactorOptions {
            max_concurrent_compactions: 1,
            poll_interval: POLL,
            commit_compacted_interval: POLL,
            checkpoint_lifetime: NO_TIME,
            enable_trivial_move: self.joins_files,
            // How long the job of a former owner blocks this one.
            worker_heartbeat_timeout: Duration::from_secs(5),
            scheduler_options: [("max_compaction_sources".into(), "12".into())].into(),
            worker: Some(worker),
            object_store_max_retries: Some(0),
            ..CompactorOptions::default()
        }
    }
}

/// The most unmerged files that any segment has.
pub(super) fn unmerged_files(status: &DbStatus) -> usize {
    status.current_manifest.segments().iter().map(|segment| segment.l0().len()).max().unwrap_or(0)
}
