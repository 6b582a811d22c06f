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
use slatedb::{CompactorBuilder, Db};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::checked_store::CheckedStore;
use super::expiry::RemoveExpired;
use super::lanes::{Lane, Requests};
use super::merges::{is_due, poll_interval};
use super::packs::{MergeOperands, Packs, filter_policies};
use super::read_ahead::LONG_READ_BYTES;
use super::slate::{BLOCK_SIZE, explain_upkeep};
use super::steady_clock::SteadyClock;
use super::turn::{Ending, OneTurn, Work};
use crate::StorageError;

/// For checkpoints that SlateDB makes and nobody needs. Its compactor has them keep replaced files
/// for reads, which [`super::collection::Reads`] does here.
const NO_TIME: Duration = Duration::from_millis(1);
/// A long merge that fails ends the short ones beside it. So after a failure those run alone for
/// this long.
const PAUSE_OF_LONG_MERGES: Duration = Duration::from_secs(60);
/// More than there are segments in two lanes. The scheduler says how many jobs run.
const MAX_JOBS: usize = 32;

pub(super) struct Compaction {
    pub(super) db: Db,
    pub(super) clock: Arc<SteadyClock>,
    pub(super) path: Path,
    /// The writer's.
    pub(super) store: Arc<CheckedStore>,
    pub(super) packs: Arc<Packs>,
    pub(super) requests: Arc<Requests>,
    pub(super) file_bytes: usize,
    /// Whether files that do not overlap are joined as they are. Dead rows then stay in them.
    pub(super) joins_files: bool,
    pub(super) stop: CancellationToken,
    /// Whether the next turn calls off the jobs that it finds. One that has failed may never fit on
    /// the volume, and one of a former owner has no place in its lane.
    pub(super) starts_afresh: bool,
    /// No long merge starts before this.
    pub(super) long_merges_from: Instant,
}

impl Compaction {
    /// Resolves once a merge is due, and the bucket has a place for it.
    pub(super) async fn until_merge_may_start(&self) {
        let mut status = self.db.subscribe();
        loop {
            let (manifest, lanes) =
                (status.borrow_and_update().current_manifest.clone(), self.open_lanes());
            tokio::select! {
                biased;
                () = self.requests.until_placed(|lane| lanes.contains(&lane) && is_due(lane, &manifest)) => return,
                Ok(()) = status.changed() => {}
                () = sleep_until(self.long_merges_from), if !lanes.contains(&Lane::Long) => {}
            }
        }
    }

    fn open_lanes(&self) -> Vec<Lane> {
        let is_open = |lane: &Lane| *lane == Lane::Short || Instant::now() >= self.long_merges_from;
        Lane::BOTH.into_iter().filter(is_open).collect()
    }

    /// Takes a turn at the merges that keep reads fast. Call it once one may start.
    pub(super) async fn merge(&mut self) -> Result<(), StorageError> {
        let runs = |db: &Db| {
            let manifest = db.manifest();
            let shape = |s: &Segment| (s.last_compacted_l0_sst_view_id(), s.compacted().len());
            Vec::from_iter(manifest.segments().iter().map(shape).filter(|shape| shape.1 > 0))
        };
        let before = runs(&self.db);
        let result = self.take_turn(Work::Merges(self.open_lanes())).await;
        result.inspect_err(|_| self.long_merges_from = Instant::now() + PAUSE_OF_LONG_MERGES)?;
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
        // It keeps no place in the other lane, for which the bucket ahead of it may be waiting.
        self.stop.run_until_cancelled(self.requests.until_placed(|lane| lane == Lane::Long)).await;
        let result = self.take_turn(Work::Rewrites(segments)).await;
        self.requests.withdraw(Lane::Long);
        result
    }

    /// Ends the jobs of all earlier compactors, also those of former owners. A file that one of them
    /// has written is afterwards in the writer's manifest, or will never be in any.
    ///
    /// It starts no job, so it takes no place in a lane. If it did, the bucket's new files would wait
    /// through the lane's queue twice.
    pub(super) async fn fence(&mut self) -> Result<(), StorageError> {
        self.take_turn(Work::Rewrites(Vec::new())).await
    }

    async fn take_turn(&mut self, work: Work) -> Result<(), StorageError> {
        let ended_at = self.run_compactor(work).await;
        self.starts_afresh = ended_at.is_err();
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
        // The writer may have been fenced, and this would disturb its successor's compactor.
        if self.stop.is_cancelled() || self.db.status().close_reason.is_some() {
            return Err(stopped());
        }
        let (store, (ending, mut ended)) = (self.store.sibling(), watch::channel(None));
        let progress = Arc::new(Notify::new());
        let turn = OneTurn {
            work,
            starts_afresh: self.starts_afresh,
            path: self.path.clone(),
            store: store.clone(),
            requests: self.requests.clone(),
            read_ahead_bytes: self.file_bytes / 2,
            progress: progress.clone(),
            ending,
        };
        let compactor = CompactorBuilder::new(self.path.clone(), store.clone())
            .with_options(self.options())
            .with_system_clock(self.clock.clone())
            .with_sst_block_size(BLOCK_SIZE)
            .with_scheduler_supplier(Arc::new(turn))
            .with_merge_operator(Arc::new(MergeOperands))
            .with_filter_policies(filter_policies())
            .with_compaction_filter_supplier(Arc::new(RemoveExpired(self.packs.clone())))
            .build();
        // Otherwise a writer that waits for a short merge would wait for the long one beside it.
        let keep_writer_current = async {
            loop {
                progress.notified().await;
                let _ = self.refresh().await;
            }
        };
        let run = async {
            tokio::select! {
                Err(error) = compactor.run() => Err(explain_upkeep(&self.path, error)),
                ending = async { *ended.wait_for(Option::is_some).await.ok()? } => match ending {
                    Some(Ending::Idle(manifest)) => Ok(manifest),
                    _ => Err(self.no_merge_succeeds()),
                },
                () = self.stop.cancelled() => Err(stopped()),
                never = keep_writer_current => never,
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
        let poll_interval = poll_interval(&self.db.manifest());
        let worker = CompactionWorkerOptions {
            max_concurrent_compactions: MAX_JOBS,
            max_subcompactions: 1,
            max_fetch_tasks: 1,
            bytes_to_fetch: LONG_READ_BYTES,
            max_sst_size: self.file_bytes,
            min_filter_keys: 0,
            compactions_poll_interval: poll_interval,
            heartbeat_interval: Duration::from_secs(1),
            object_store_max_retries: Some(0),
            ..CompactionWorkerOptions::default()
        };
        CompactorOptions {
            max_concurrent_compactions: MAX_JOBS,
            poll_interval,
            // Each poll commits too.
            commit_compacted_interval: Duration::from_secs(1),
            checkpoint_lifetime: NO_TIME,
            enable_trivial_move: self.joins_files,
            // How long the job of a former owner blocks this one.
            worker_heartbeat_timeout: Duration::from_secs(5),
            worker: Some(worker),
            object_store_max_retries: Some(0),
            ..CompactorOptions::default()
        }
    }
}
