//! One bucket's SlateDB, set up to share a node's memory and to cost nothing while idle.

use std::sync::Arc;
use std::time::Duration;

use atoll_placement::BucketId;
use bytes::Bytes;
use object_store::ObjectStore;
use object_store::path::Path;
use slatedb::admin::{Admin, AdminBuilder};
use slatedb::config::{
    CheckpointOptions, CheckpointScope, CloseOptions, FlushOptions, FlushType, ScanOptions,
    WriteOptions,
};
use slatedb::{
    BlockCachePolicy, CacheTarget, Db, DbIterator, DbSnapshot, DbStatus, ErrorKind,
    PrefixExtractor, PrefixTarget, Settings, SstBlockSize, WriteBatch,
};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::block_cache::BlockCache;
use super::buffer::Layer;
use super::checked_store::CheckedStore;
use super::compaction::{Compaction, unmerged_files};
use super::no_wal::NoWal;
use super::steady_clock::SteadyClock;
use crate::budget::Budget;
use crate::storage::log::Log;
use crate::storage::rows::{Kind, RowRange};
use crate::storage::{StorageError, Volume};

pub(super) const FOLDER: &str = "buckets";
/// The size of a page, so that loading one reads one or two blocks.
pub(super) const BLOCK_SIZE: SstBlockSize = SstBlockSize::Block8Kib;
/// SlateDB's default is to retry for ever, which would hide the cause from whoever waits.
pub(super) const RETRIES: Option<u32> = Some(2);
/// Installs wait for compaction beyond this many unmerged files, each of which slows reads.
const MAX_UNMERGED_FILES: usize = 24;

/// What the buckets of one node share.
pub(crate) struct Databases {
    pub(super) volume: Volume,
    pub(super) store: Arc<dyn ObjectStore>,
    blocks: Arc<BlockCache>,
    compactions: Arc<Semaphore>,
    file_bytes: usize,
    pub(super) scans: Semaphore,
    pub(super) replays: Semaphore,
    pub(super) replay_layer_bytes: usize,
}

impl Databases {
    pub(crate) fn new(volume: Volume, budget: &Budget) -> Self {
        Self {
            store: Arc::new(CheckedStore(volume.store())),
            volume,
            blocks: Arc::new(BlockCache::new(budget.block_cache_bytes)),
            compactions: Arc::new(Semaphore::new(budget.background_jobs)),
            file_bytes: budget.file_bytes,
            scans: Semaphore::new(budget.scans),
            replays: Semaphore::new(budget.background_jobs),
            replay_layer_bytes: budget.file_bytes,
        }
    }

    /// Becomes the bucket's one writer. `created` says that its data must be there already.
    /// Without a log, nobody else may be using the volume.
    pub(super) async fn open(
        &self,
        bucket: BucketId,
        created: bool,
        log: Option<&Log>,
    ) -> Result<Database, StorageError> {
        let path = path_of(bucket);
        let manifest = admin(&path, &self.store)
            .build()
            .read_manifest(None)
            .await
            .map_err(|error| explain(&path, error))?;
        if created && manifest.is_none() {
            return Err(StorageError::damaged(path, "the bucket's files are missing"));
        }
        // A paused former owner must not fence its successor. If we are unsealed after reading the
        // writer's epoch, no successor had opened the bucket by then, and if one has since, the
        // epoch is no longer the one that we expect.
        if let Some(log) = log {
            log.prove_unsealed().await;
        }
        let (epoch, last_write_ms) =
            manifest.map_or((0, 0), |m| (m.writer_epoch(), m.last_l0_clock_tick()));
        let clock = Arc::new(SteadyClock::not_before(last_write_ms));
        let metadata = [CacheTarget::Index, CacheTarget::Filters];
        let db = Db::builder(path.clone(), self.store.clone())
            .with_expected_epoch(epoch)
            .with_system_clock(clock.clone())
            .with_settings(settings())
            .with_wal_writer(Box::new(NoWal::default()))
            .with_sst_block_size(BLOCK_SIZE)
            .with_segment_extractor(Arc::new(RowKinds))
            .with_db_cache(self.blocks.clone(), bucket.0)
            .with_block_cache_policy(BlockCachePolicy::default().with_flush_targets(&metadata))
            .build()
            .await
            .map_err(|error| explain(&path, error))?;

        let (stop, (failure, compaction_failure)) =
            (CancellationToken::new(), watch::channel(None));
        let compaction = Compaction {
            db: db.clone(),
            admin: admin(&path, &self.store).with_system_clock(clock.clone()).build(),
            clock,
            path: path.clone(),
            store: self.store.clone(),
            turns: self.compactions.clone(),
            file_bytes: self.file_bytes,
            stop: stop.clone(),
            failure,
        };
        tokio::spawn(compaction.run());
        Ok(Database { db, path, compaction: stop.drop_guard(), compaction_failure })
    }
}

pub(super) fn path_of(bucket: BucketId) -> Path {
    Path::from(format!("{FOLDER}/{bucket}"))
}

pub(super) fn admin(path: &Path, store: &Arc<dyn ObjectStore>) -> AdminBuilder<Path> {
    Admin::builder(path.clone(), store.clone()).with_wal_admin(Arc::new(NoWal::default()))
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
        object_store_max_retries: RETRIES,
        ..Settings::default()
    }
}

/// Makes the first byte of a row's key its segment.
pub(super) struct RowKinds;

impl PrefixExtractor for RowKinds {
    fn name(&self) -> &str {
        "atoll-row-kind"
    }

    fn prefix_len(&self, target: &PrefixTarget) -> Option<usize> {
        let (PrefixTarget::Point(key) | PrefixTarget::Prefix(key)) = target;
        (!key.is_empty()).then_some(1)
    }
}

pub(super) struct Database {
    db: Db,
    path: Path,
    compaction: DropGuard,
    compaction_failure: watch::Receiver<Option<StorageError>>,
}

impl Database {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn installed_version(&self) -> u64 {
        self.db.manifest().last_l0_seq()
    }

    /// False only if it has no row of a kind.
    pub(super) fn may_have(&self, kind: Kind) -> bool {
        self.db.manifest().segments().iter().any(|segment| segment.prefix()[..] == [kind as u8])
    }

    pub(super) fn size_bytes(&self) -> u64 {
        let manifest = self.db.manifest();
        let sizes = manifest.segments().iter().flat_map(|segment| {
            let unmerged = segment.l0().iter().map(|file| file.estimate_size());
            unmerged.chain(segment.compacted().iter().map(|run| run.estimate_size()))
        });
        sizes.sum()
    }

    pub(super) async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        self.db.get(key).await.map_err(|error| explain(&self.path, error))
    }

    pub(super) fn snapshot(&self) -> Result<Arc<DbSnapshot>, StorageError> {
        self.db.snapshot().map_err(|error| explain(&self.path, error))
    }

    pub(super) async fn scan(
        &self,
        of: &DbSnapshot,
        range: RowRange,
    ) -> Result<Cursor<'_>, StorageError> {
        let options =
            ScanOptions::default().with_cache_blocks(true).with_read_ahead_bytes(16 << 10);
        let rows = of.scan_with_options(range, &options).await;
        Ok(Cursor { rows: rows.map_err(|error| explain(&self.path, error))?, path: &self.path })
    }

    /// Waits until another file may be installed. SlateDB would wait too, but for ever and in
    /// silence if compaction keeps failing.
    async fn until_room(&self) -> Result<(), StorageError> {
        let (mut status, mut failure) = (self.db.subscribe(), self.compaction_failure.clone());
        let has_room =
            |s: &DbStatus| s.close_reason.is_some() || unmerged_files(s) < MAX_UNMERGED_FILES;
        tokio::select! {
            biased;
            _ = async { status.wait_for(has_room).await.is_ok() } => Ok(()),
            Some(failure) = async { failure.wait_for(Option::is_some).await.ok()?.clone() } => Err(failure),
        }
    }

    /// Puts a layer on the volume, unless an earlier try got it there. If that fails half-way,
    /// the database is closed.
    pub(super) async fn install(&self, layer: &Layer) -> Result<(), StorageError> {
        if layer.version <= self.installed_version() {
            return Ok(());
        }
        self.until_room().await?;
        let mut batch = WriteBatch::new();
        for (key, value) in &layer.rows {
            match value {
                Some(value) => batch.put_bytes(key.clone(), value.clone()),
                None => batch.delete(key),
            }
        }
        let install = async {
            self.db.write_with_options(batch, &WriteOptions { seqnum: layer.version }).await?;
            self.db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await
        };
        let result = install.await;
        if result.is_err() {
            self.close().await;
        }
        result.map_err(|error| explain(&self.path, error))
    }

    /// Keeps what is installed now readable for `lifetime`. Returns the checkpoint's id.
    pub(super) async fn checkpoint(&self, lifetime: Duration) -> Result<String, StorageError> {
        let options =
            CheckpointOptions { lifetime: Some(lifetime), ..CheckpointOptions::default() };
        let made = self.db.create_checkpoint(CheckpointScope::Durable, &options).await;
        Ok(made.map_err(|error| explain(&self.path, error))?.id.to_string())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.db.status().close_reason.is_some()
    }

    pub(super) async fn until_closed(&self) {
        let _ = self.db.subscribe().wait_for(|status| status.close_reason.is_some()).await;
    }

    pub(super) async fn close(&self) {
        self.compaction.token().cancel();
        // Nothing is flushed, so the only failure is that it was closed before.
        let _ = self.db.close_with_options(CloseOptions { flush_type: None }).await;
    }
}

pub(super) struct Cursor<'a> {
    rows: DbIterator,
    path: &'a Path,
}

impl Cursor<'_> {
    pub(super) async fn next(&mut self) -> Result<Option<(Bytes, Bytes)>, StorageError> {
        let row = self.rows.next().await.map_err(|error| explain(self.path, error))?;
        Ok(row.map(|row| (row.key, row.value)))
    }
}

pub(super) fn explain(path: &Path, error: slatedb::Error) -> StorageError {
    CheckedStore::verdict_in(&error).unwrap_or_else(|| match error.kind() {
        ErrorKind::Data => StorageError::damaged(path, atoll_api::describe(&error)),
        _ => StorageError::failed(format_args!("serve {path}"), &error),
    })
}
