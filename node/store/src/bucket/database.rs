//! One bucket's SlateDB, set up to share a node's memory and to cost nothing while idle.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::SortedRows;
use atoll_core::rows::{Kind, Row, RowRange};
use atoll_placement::{AddressRange, BucketId};
use atoll_runtime::budget::{Budget, Packing};
use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use slatedb::config::{
    CheckpointOptions, CheckpointScope, CloseOptions, FlushOptions, FlushType, ScanOptions,
};
use slatedb::manifest::VersionedManifest;
use slatedb::{BlockCachePolicy, CacheTarget, Db, DbSnapshot, DbStatus, Settings};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use super::block_cache::BlockCache;
use super::chains::MANIFESTS;
use super::checked_store::CheckedStore;
use super::collection::{BACKUP, Collector, Read, Reads};
use super::compaction::Compaction;
use super::lanes::{Lanes, Requests};
use super::merges::{MAX_UNMERGED_FILES, flush_delay};
use super::no_wal::NoWal;
use super::packs::{Flush, MergeOperands, Packs, Rows, Sources, filter_policies};
use super::read_ahead::{LONG_READ_BYTES, ReadAhead};
use super::slate::{
    BLOCK_SIZE, RowKinds, admin, explain, explain_upkeep, has_segment, path_of, size_bytes,
};
use super::steady_clock::SteadyClock;
use super::upkeep::{Past, Reclaim, Upkeep};
use crate::log::Log;
use crate::policy::insist;
use crate::{StorageError, Volume};

/// The memory that one of [`Budget::scans`] stands for.
const SCAN_BYTES: usize = 256 << 10;
/// How long what was read ahead waits for a listing's next page.
const NEXT_PAGE_WAIT: Duration = Duration::from_secs(1);

/// What the buckets of one node share.
pub struct Databases {
    pub(super) volume: Volume,
    blocks: Arc<BlockCache>,
    lanes: Lanes,
    rewrites: Arc<tokio::sync::Mutex<()>>,
    file_bytes: usize,
    packing: Packing,
    pub(super) scans: Arc<Semaphore>,
    max_scans: usize,
    pub(super) replays: Semaphore,
    pub(super) replay_flush_bytes: usize,
    /// Where flushes and merges run.
    runtime: Handle,
}

impl Databases {
    /// Sizes the block cache and the background work by the node's memory.
    pub fn new(volume: Volume, budget: &Budget) -> Self {
        Self {
            volume,
            blocks: Arc::new(BlockCache::new(budget.block_cache_bytes)),
            lanes: Lanes::new(budget.background_jobs),
            packing: budget.packing,
            file_bytes: budget.file_bytes,
            rewrites: Arc::default(),
            scans: Arc::new(Semaphore::new(budget.scans)),
            max_scans: budget.scans,
            replays: Semaphore::new(budget.background_jobs),
            replay_flush_bytes: 2 * budget.file_bytes,
            runtime: Handle::current(),
        }
    }

    /// Has flushes and merges run on another runtime than the caller's.
    pub fn on(self, runtime: Handle) -> Self {
        Self { runtime, ..self }
    }

    /// Becomes the bucket's one writer. `created` says that its data must be there already.
    /// Without a log, nobody else may be using the volume.
    pub(super) async fn open(
        &self,
        bucket: BucketId,
        range: &AddressRange,
        created: bool,
        log: Option<&Log>,
    ) -> Result<Database, StorageError> {
        let (path, store) = (path_of(bucket), CheckedStore::new(&self.volume));
        let reader = admin(&path, &store).build();
        let manifest = insist(|| reader.read_manifest(None), |m| created && matches!(m, Ok(None)));
        let manifest = manifest.await.map_err(|error| explain_upkeep(&path, error))?;
        if created && manifest.is_none() {
            // This fails in its own way if the volume is denying files that it has.
            store.chains.proven_floor(&path.clone().join(MANIFESTS)).await?;
            return Err(StorageError::damaged(path, "the bucket's files are missing"));
        }
        // A paused former owner must not fence its successor. If we are unsealed after reading the
        // writer's epoch, no successor had opened the bucket by then, and if one has since, the
        // epoch is no longer the one that we expect.
        if let Some(log) = log {
            log.prove_unsealed().await;
        }
        let epoch = manifest.as_ref().map_or(0, VersionedManifest::writer_epoch);
        let clock = SteadyClock::new();
        let metadata = [CacheTarget::Index, CacheTarget::Filters];
        let builder = Db::builder(path.clone(), store.clone())
            .with_expected_epoch(epoch)
            .with_system_clock(clock.clone())
            .with_settings(settings())
            .with_wal_writer(Box::new(NoWal::default()))
            .with_sst_block_size(BLOCK_SIZE)
            .with_segment_extractor(Arc::new(RowKinds))
            .with_merge_operator(Arc::new(MergeOperands))
            .with_filter_policies(filter_policies())
            .with_db_cache(self.blocks.clone(), bucket.0)
            .with_block_cache_policy(BlockCachePolicy::default().with_flush_targets(&metadata));
        // SlateDB starts its own tasks on the runtime that builds it.
        let db = AbortOnDropHandle::new(self.runtime.spawn(builder.build())).await;
        let db = db.map_err(|error| StorageError::failed(format_args!("serve {path}"), &error))?;
        let db = db.map_err(|error| explain_upkeep(&path, error))?;
        // The manifest that was read above may have been an old one, but this is not.
        clock.advance_past(&db.manifest());

        let packs = Arc::new(Packs::new(range.clone(), self.packing));
        if has_segment(&db.manifest(), Kind::Layout) {
            let options = ScanOptions::default().with_read_ahead_bytes(LONG_READ_BYTES);
            if let Err(error) = packs.read_layout(&db, &options).await {
                let _ = db.close_with_options(CloseOptions { flush_type: None }).await;
                return Err(explain(&path, error));
            }
        }

        let (stop, reads) = (CancellationToken::new(), Arc::new(Reads::default()));
        store.allow_repeats_until(stop.clone());
        let ((failure, compaction_failure), (reclaims, wishes)) =
            (watch::channel(None), mpsc::channel(1));
        let upkeep = Upkeep {
            collector: Collector::new(&self.volume, &path, store.sibling(), clock.clone()),
            compaction: Compaction {
                db: db.clone(),
                clock,
                path: path.clone(),
                store: store.clone(),
                packs: packs.clone(),
                requests: Arc::new(Requests::new(self.lanes.clone())),
                file_bytes: self.file_bytes,
                // A restore writes its rows in order, and all are live.
                joins_files: log.is_none(),
                stop: stop.clone(),
                starts_afresh: true,
                long_merges_from: Instant::now(),
            },
            reads: reads.clone(),
            blocks: self.blocks.clone(),
            rewrites: self.rewrites.clone(),
            failure,
            past: Past::default(),
        };
        self.runtime.spawn(upkeep.run(wishes));
        Ok(Database {
            db,
            path,
            store,
            packs,
            reads,
            flush: Default::default(),
            next_page: Mutex::default(),
            reclaims,
            upkeep: stop.drop_guard(),
            compaction_failure,
            runtime: self.runtime.clone(),
        })
    }

    /// Frees what space it can in a bucket, once no other is being rewritten.
    pub(super) async fn reclaim(&self, database: &Database) -> Result<(), StorageError> {
        let (turn, (reply, result)) =
            (self.rewrites.clone().lock_owned().await, oneshot::channel());
        // If the bucket has been closed, its next owner will see to it.
        let _ = database.reclaims.send(Reclaim { turn, reply }).await;
        result.await.unwrap_or(Ok(()))
    }

    /// Reads ahead for a long scan, if there is memory to spare. It takes the place of several
    /// scans, and leaves a third of the places to others.
    pub(super) fn read_ahead(&self, of: &Database, rows: &Sources) -> Option<Arc<ReadAhead>> {
        let manifest = of.db.manifest();
        if let Some(plan) = of.store.find_read_ahead(|plan| plan.suits(&manifest, rows)) {
            return Some(plan);
        }
        let places = (self.max_scans / 4).clamp(2, 32);
        if self.scans.available_permits() < places + self.max_scans / 3 {
            return None;
        }
        let memory = self.scans.clone().try_acquire_many_owned(places as u32).ok()?;
        let plan =
            ReadAhead::plan(&of.path, &manifest, rows.clone(), places * SCAN_BYTES, |_| true);
        Some(of.store.read_ahead(plan.holding(std::future::ready(Some(memory)))))
    }
}

/// Rows in any order, as a flush takes them. Of two changes to one row, the later counts.
pub(super) fn sorted(rows: Vec<Row>) -> impl FnOnce() -> SortedRows {
    || SortedRows::from_iter(rows)
}

fn settings() -> Settings {
    Settings {
        // The node's log does this job, for all buckets at once.
        wal_enabled: false,
        flush_interval: None,
        // The buffer bounds memory and decides when to flush.
        l0_sst_size_bytes: 1 << 30,
        max_unflushed_bytes: 2 << 30,
        l0_max_ssts: MAX_UNMERGED_FILES,
        l0_max_ssts_per_key: MAX_UNMERGED_FILES,
        // Most writes look up a receipt that is not there, so even a small file needs a filter.
        min_filter_keys: 0,
        // Compaction and collection run on demand, and refresh the manifest themselves.
        manifest_poll_interval: Duration::from_secs(120),
        compactor_options: None,
        garbage_collector_options: None,
        // `CheckedStore` says which calls are repeated.
        object_store_max_retries: None,
        ..Settings::default()
    }
}

type Flushing = JoinHandle<Result<(), slatedb::Error>>;

pub(super) struct Database {
    db: Db,
    path: Path,
    store: Arc<CheckedStore>,
    pub(super) packs: Arc<Packs>,
    reads: Arc<Reads>,
    /// A flush that has begun. After a failure it goes on trying.
    flush: tokio::sync::Mutex<Option<Flushing>>,
    /// Keeps what was read ahead for a while.
    next_page: Mutex<Option<AbortOnDropHandle<()>>>,
    reclaims: mpsc::Sender<Reclaim>,
    upkeep: DropGuard,
    compaction_failure: watch::Receiver<Option<StorageError>>,
    runtime: Handle,
}

impl Database {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn flushed_version(&self) -> u64 {
        self.db.manifest().last_l0_seq()
    }

    /// False only if it has no row of a kind.
    pub(super) fn may_have(&self, kind: Kind) -> bool {
        has_segment(&self.db.manifest(), kind)
    }

    pub(super) fn size_bytes(&self) -> u64 {
        size_bytes(&self.db.manifest())
    }

    pub(super) async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        let _read = self.reads.begin();
        self.packs.get(&self.db, key).await.map_err(|error| self.explain_read(error))
    }

    pub(super) fn snapshot(&self) -> Result<Arc<DbSnapshot>, StorageError> {
        self.db.snapshot().map_err(|error| explain(&self.path, error))
    }

    pub(super) async fn scan(
        &self,
        of: &DbSnapshot,
        range: RowRange,
        sources: Sources,
        reads_ahead: bool,
    ) -> Result<Cursor<'_>, StorageError> {
        let bytes = if reads_ahead { LONG_READ_BYTES } else { LONG_READ_BYTES / 2 };
        let options = ScanOptions::default().with_cache_blocks(true).with_read_ahead_bytes(bytes);
        let _read = self.reads.begin();
        let rows = Rows::open(of, range, sources, &options).await;
        Ok(Cursor { rows: rows.map_err(|error| self.explain_read(error))?, database: self, _read })
    }

    /// Keeps what a scan has read ahead for its next page, in place of what was kept before.
    pub(super) fn keep_for_next_page(&self, plan: Option<Arc<ReadAhead>>) {
        let keep = |plan| {
            AbortOnDropHandle::new(tokio::spawn(async move {
                sleep(NEXT_PAGE_WAIT).await;
                drop(plan);
            }))
        };
        *self.next_page.lock() = plan.map(keep);
    }

    /// Once it is closed, the next owner may have deleted the files that a read began with.
    fn explain_read(&self, error: slatedb::Error) -> StorageError {
        match self.is_closed() {
            true => StorageError::failed(format_args!("serve {}", self.path), &error),
            false => explain(&self.path, error),
        }
    }

    /// Waits until another file may be flushed. SlateDB would wait too, but for ever and in
    /// silence if compaction keeps failing.
    async fn until_room(&self) -> Result<(), StorageError> {
        let (mut status, mut failure) = (self.db.subscribe(), self.compaction_failure.clone());
        if let Some(delay) = flush_delay(&self.db.manifest()).filter(|delay| !delay.is_zero()) {
            sleep(delay).await;
        }
        let has_room =
            |s: &DbStatus| s.close_reason.is_some() || flush_delay(&s.current_manifest).is_some();
        tokio::select! {
            biased;
            _ = async { status.wait_for(has_room).await.is_ok() } => Ok(()),
            Some(failure) = async { failure.wait_for(Option::is_some).await.ok()?.clone() } => Err(failure),
        }
    }

    /// Puts rows on the volume as the commits up to `version`, unless an earlier try got them there.
    /// `rows` is called on a background thread. While the volume refuses
    /// them, this fails and reads go on. After any other failure, the database is closed.
    pub(super) async fn flush(
        &self,
        version: u64,
        rows: impl FnOnce() -> SortedRows + Send + 'static,
    ) -> Result<(), StorageError> {
        let mut flush = self.flush.lock().await;
        // SlateDB counts rows as flushed before it has written the manifest.
        self.finish(&mut flush).await?;
        if version <= self.flushed_version() {
            return Ok(());
        }
        let asked = Instant::now();
        self.until_room().await?;
        let waited = asked.elapsed();
        let (db, store, packs) = (self.db.clone(), self.store.clone(), self.packs.clone());
        let read = self.reads.begin();
        *flush = Some(self.runtime.spawn(async move {
            Flush::run(&packs, &db, version, &rows()).await?;
            drop(read);
            db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await?;
            store.forget_uploads();
            Ok(())
        }));
        self.finish(&mut flush).await?;
        tracing::debug!(bucket = %self.path, ?waited, took = ?asked.elapsed(), "flushed");
        Ok(())
    }

    async fn finish(&self, flush: &mut Option<Flushing>) -> Result<(), StorageError> {
        let Some(task) = flush else { return Ok(()) };
        let result = self.store.unless_failing(task).await?;
        *flush = None;
        let failure = match result {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => explain_upkeep(&self.path, error),
            Err(error) => StorageError::failed(format_args!("write {}", self.path), &error),
        };
        self.close().await;
        Err(failure)
    }

    /// Keeps what is flushed now readable for a backup. Returns the checkpoint's id.
    pub(super) async fn checkpoint(&self) -> Result<String, StorageError> {
        let options = CheckpointOptions { name: Some(BACKUP.into()), ..Default::default() };
        let made = self.db.create_checkpoint(CheckpointScope::Durable, &options);
        let made = self.store.unless_failing(made).await?;
        Ok(made.map_err(|error| explain_upkeep(&self.path, error))?.id.to_string())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.db.status().close_reason.is_some()
    }

    pub(super) async fn until_closed(&self) {
        let _ = self.db.subscribe().wait_for(|status| status.close_reason.is_some()).await;
    }

    pub(super) async fn close(&self) {
        self.upkeep.token().cancel();
        // Nothing is flushed, so the only failure is that it was closed before.
        let _ = self.db.close_with_options(CloseOptions { flush_type: None }).await;
    }
}

pub(super) struct Cursor<'a> {
    rows: Rows,
    database: &'a Database,
    _read: Read,
}

impl Cursor<'_> {
    pub(super) async fn next(&mut self) -> Result<Option<(Bytes, Bytes)>, StorageError> {
        self.rows.next().await.map_err(|error| self.database.explain_read(error))
    }
}
