//! The rows of one bucket: a modified-object buffer in front of a SlateDB.
//!
//! A commit is *staged* when it is queued in the log, *published* to readers once it is durable,
//! and *installed* when SlateDB has it on the volume. Commits are numbered, and SlateDB's sequence
//! number is that of the last one installed. So a replay knows what to skip, and versions go on
//! rising under a new owner.

mod block_cache;
mod buffer;
mod chains;
mod checked_store;
mod checkpoint;
mod collection;
mod compaction;
mod database;
mod history;
mod lineage;
mod loader;
mod no_wal;
mod read_ahead;
mod reading;
mod steady_clock;
mod turn;
mod upkeep;
mod waste;

use std::sync::Arc;

use atoll_core::rows::{Kind, Row, RowRange};
use atoll_placement::{AddressRange, Bucket, BucketId, SealedLog};
use atoll_runtime::pool::Reservation;
use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::{Mutex, MutexGuard, RwLock};

use self::buffer::{Buffer, Layer};
pub(crate) use self::checked_store::is_wrapped;
pub use self::checkpoint::{Checkpoint, Cut};
use self::database::Database;
pub use self::database::Databases;
pub use self::history::{Edit, History};
pub use self::lineage::collect_retired;
pub(crate) use self::loader::Loader;
pub(crate) use self::reading::DataFile;
pub use self::reading::StoredBucket;
use crate::StorageError;
use crate::log::{Commit, Durable, Log, Replay, Ticket};

/// More than a node can commit in a lease. A client may know the version of a lost write, so that
/// must never come to mean another.
const VERSIONS_OF_A_LOSS: u64 = 1 << 28;
/// A scan that may return this many rows and bytes reads ahead.
const LONG_SCAN: (usize, usize) = (100, 64 << 10);

/// The outcome of a scan: rows in order, and the key to go on from if the range has more.
#[derive(Debug, Default, PartialEq)]
pub struct Scanned {
    /// Each key with its value.
    pub rows: Vec<(Bytes, Bytes)>,
    /// The first key that was left out.
    pub next: Option<Bytes>,
}

/// A bucket that this node has open for writing.
pub struct BucketStore {
    /// Which bucket it is.
    pub id: BucketId,
    log: Arc<Log>,
    databases: Arc<Databases>,
    database: RwLock<Arc<Database>>,
    buffer: Mutex<Buffer>,
    /// Held by whoever installs.
    install_turn: tokio::sync::Mutex<()>,
    /// Its latest changes, for those who watch them.
    pub history: Arc<History>,
    /// The same for the columns that can be searched, which other writes must not crowd out.
    pub column_history: Arc<History>,
}

impl BucketStore {
    /// Opens a bucket that this node has been given, and installs what `logs` hold for it.
    pub async fn open(
        databases: Arc<Databases>,
        log: Arc<Log>,
        bucket: &Bucket,
        range: &AddressRange,
        logs: &[SealedLog],
    ) -> Result<Self, StorageError> {
        lineage::make(&databases, bucket.id, &bucket.made_from, range).await?;
        let database = databases
            .open(bucket.id, bucket.created || !bucket.made_from.is_empty(), Some(&log))
            .await?;
        match recover(&databases, &database, bucket.id, logs).await {
            Ok(version) => Ok(Self {
                id: bucket.id,
                log,
                databases,
                buffer: Mutex::new(Buffer::after(version, database.may_have(Kind::HeldBlob))),
                database: RwLock::new(Arc::new(database)),
                install_turn: Default::default(),
                history: Arc::new(History::after(version)),
                column_history: Arc::new(History::of_columns_after(version)),
            }),
            Err(error) => {
                database.close().await;
                Err(error)
            }
        }
    }

    /// A published row, if the buffer knows it. The inner `None` is a deleted row.
    pub fn buffered(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.buffer_for_reading().published(key)
    }

    /// If not, a write that replaces an object need not look at it.
    pub fn may_hold_blobs(&self) -> bool {
        self.buffer.lock().may_hold_blobs
    }

    /// A row as installed. Ask the buffer first: a row leaves it only after it is installed.
    pub(crate) async fn installed(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        self.database().get(key).await
    }

    /// A published row.
    pub async fn published(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        match self.buffered(key) {
            Some(value) => Ok(value),
            None => self.installed(key).await,
        }
    }

    /// A row as it will be once all staged commits are durable. Only a writer may rely on this,
    /// and only through a commit of its own, which becomes durable after them.
    pub async fn latest(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        let buffered = self.buffer.lock().latest(key);
        match buffered {
            Some(value) => Ok(value),
            None => self.installed(key).await,
        }
    }

    /// The first published rows of a range, as of one instant. It stops before the row that would
    /// pass a limit, but always makes progress.
    pub async fn scan(
        &self,
        range: RowRange,
        max_rows: usize,
        max_bytes: usize,
    ) -> Result<Scanned, StorageError> {
        let _turn = self.databases.scans.acquire().await;
        let database = self.database();
        let is_long = max_rows >= LONG_SCAN.0 && max_bytes >= LONG_SCAN.1;
        let plan = is_long.then(|| self.databases.read_ahead(&database, &range)).flatten();
        let scanned = self.scan_in(&database, range, max_rows, max_bytes, plan.is_some()).await?;
        if plan.is_some() {
            database.keep_for_next_page(plan.filter(|_| scanned.next.is_some()));
        }
        Ok(scanned)
    }

    async fn scan_in(
        &self,
        database: &Database,
        mut range: RowRange,
        max_rows: usize,
        max_bytes: usize,
        reads_ahead: bool,
    ) -> Result<Scanned, StorageError> {
        let (overlay, snapshot) = {
            let buffer = self.buffer_for_reading();
            (buffer.overlay(&range, max_rows + 1), database.snapshot()?)
        };
        let mut scanned = Scanned { rows: Vec::new(), next: overlay.cut_at.clone() };
        range.end = overlay.cut_at.unwrap_or(range.end);

        let mut buffered = overlay.rows.into_iter().peekable();
        let mut cursor = database.scan(&snapshot, range, reads_ahead).await?;
        let mut installed = cursor.next().await?;
        let mut bytes = 0;
        loop {
            let first_is_buffered =
                |(key, _): &_| installed.as_ref().is_none_or(|row| *key <= row.0);
            let (key, value) = match (buffered.next_if(first_is_buffered), &installed) {
                (Some(row), _) => row,
                (None, Some((key, value))) => (key.clone(), Some(value.clone())),
                (None, None) => return Ok(scanned),
            };
            if let Some(value) = value {
                bytes += key.len() + value.len();
                if scanned.rows.len() == max_rows || (bytes > max_bytes && !scanned.rows.is_empty())
                {
                    return Ok(Scanned { next: Some(key), ..scanned });
                }
                scanned.rows.push((key.clone(), value));
            }
            if installed.as_ref().is_some_and(|row| row.0 == key) {
                installed = cursor.next().await?;
            }
        }
    }

    /// Queues the rows that `build` makes for the next version. `room` is held until they are
    /// installed.
    pub fn stage<T>(
        &self,
        mut room: Reservation,
        build: impl FnOnce(u64) -> (Vec<Row>, T),
    ) -> (Ticket, T) {
        let mut buffer = self.buffer.lock();
        let version = buffer.next_version();
        let (rows, result) = build(version);
        if rows.is_empty() {
            // The result may still rest on staged commits.
            return (self.log.barrier(), result);
        }
        let commit = Commit { bucket: self.id, version, rows };
        room.shrink_to(commit.weight_bytes());
        // Still under the lock, so the log's order is that of the versions.
        let ticket = self.log.append(vec![commit.clone()]);
        buffer.stage(ticket, commit, room);
        (ticket, result)
    }

    /// Queues a commit for each of a node's `stores`, all for one entry of its log. `build` gets
    /// the index of a store and its next version. All callers must put the stores in one order.
    pub fn stage_together(
        log: &Log,
        stores: &[&Self],
        room: &mut Reservation,
        mut build: impl FnMut(usize, u64) -> Vec<Row>,
    ) -> Ticket {
        let mut buffers = Vec::from_iter(stores.iter().map(|store| store.buffer.lock()));
        let commits = Vec::from_iter(buffers.iter().enumerate().map(|(index, buffer)| {
            let version = buffer.next_version();
            Commit { bucket: stores[index].id, version, rows: build(index, version) }
        }));
        assert!(commits.iter().all(|c| !c.rows.is_empty()), "an empty commit cannot be installed");
        let ticket = log.append(commits.clone());
        for (buffer, commit) in buffers.iter_mut().zip(commits) {
            let room = room.split(commit.weight_bytes());
            buffer.stage(ticket, commit, room);
        }
        ticket
    }

    /// Whether a commit is in the log's queue, or durable and not yet published.
    pub fn has_staged(&self) -> bool {
        self.buffer.lock().has_staged()
    }

    /// Shows readers all commits that are durable.
    pub fn publish(&self, durable: Durable) {
        self.buffer.lock().publish(durable, |commit| self.record(commit));
    }

    /// Installs every durable commit. After a failure the commits stay
    /// buffered, and the next call opens the database anew if it has to.
    pub async fn install(&self) -> Result<(), StorageError> {
        let _turn = self.install_turn.lock().await;
        if self.database().is_closed() {
            let reopened = self.databases.open(self.id, true, Some(&self.log)).await?;
            *self.database.write() = Arc::new(reopened);
        }
        self.install_published().await
    }

    /// Frees what space it can, for a volume that is short of room. It installs, rewrites the files
    /// that have deleted or expired rows, and deletes dead files. That takes room for the live rows
    /// of one bucket of the node, and no call to the volume if nothing has changed.
    pub async fn reclaim(&self) -> Result<(), StorageError> {
        let installed = {
            let _turn = self.install_turn.lock().await;
            // Opening it anew could fence the owner that it has been handed to.
            if self.database().is_closed() {
                return Ok(());
            }
            self.install_published().await
        };
        // An install that lacks room may get it from this.
        self.databases.reclaim(&self.database()).await.and(installed)
    }

    /// The caller must hold the turn to install.
    async fn install_published(&self) -> Result<(), StorageError> {
        self.publish(self.log.durable_now());
        // Twice, since the first layer may be the one that a failed call left.
        for _ in 0..2 {
            let (layer, is_last) = self.buffer.lock().begin_install();
            let Some(layer) = layer else { break };
            self.install_layer(&layer).await?;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    async fn install_layer(&self, layer: &Layer) -> Result<(), StorageError> {
        // Otherwise a loss of memory could leave a transaction in only some of its buckets.
        self.log.until_stored(self.log.durable_now().ticket()).await;
        self.database().install(layer).await?;
        self.buffer.lock().end_install();
        self.log.mark_installed(self.id, layer.version);
        Ok(())
    }

    /// Resolves if the database stops by itself. [`Self::install`] then opens it anew.
    pub async fn until_broken(&self) {
        self.database().until_closed().await;
    }

    /// About how much its SlateDB takes on the volume. Large values lie outside it.
    pub fn installed_bytes(&self) -> u64 {
        self.database().size_bytes()
    }

    /// Closes its database. Commits that are not installed stay in the log.
    pub async fn close(&self) {
        self.database().close().await;
    }

    /// Publishes first, so that an entry of the log shows in all its buckets at one instant.
    fn buffer_for_reading(&self) -> MutexGuard<'_, Buffer> {
        let mut buffer = self.buffer.lock();
        if buffer.has_staged() {
            buffer.publish(self.log.durable_now(), |commit| self.record(commit));
        }
        buffer
    }

    fn record(&self, commit: &Commit) {
        self.history.record(commit);
        self.column_history.record(commit);
    }

    fn database(&self) -> Arc<Database> {
        self.database.read().clone()
    }
}

/// Installs the commits in `logs` that the database lacks. Returns the bucket's last version.
async fn recover(
    databases: &Databases,
    database: &Database,
    bucket: BucketId,
    logs: &[SealedLog],
) -> Result<u64, StorageError> {
    let (mut version, mut has_loss) = (database.installed_version(), false);
    for &sealed in logs {
        let _turn = databases.replays.acquire().await;
        let replay = Replay::of(&databases.volume, sealed).await?;
        has_loss |= replay.has_loss;
        let mut commits = std::pin::pin!(replay.commits(&databases.volume, bucket));
        let (mut layer, mut layer_bytes) = (Layer::default(), 0);
        while let Some(commit) = commits.try_next().await? {
            if commit.version <= version {
                continue;
            }
            if commit.version != version + 1 {
                let gap = format!("commits {} to {} are missing", version + 1, commit.version - 1);
                return Err(StorageError::damaged(database.path(), gap));
            }
            version = commit.version;
            layer_bytes += commit.weight_bytes();
            layer.apply(commit);
            if layer_bytes >= databases.replay_layer_bytes {
                database.install(&std::mem::take(&mut layer)).await?;
                layer_bytes = 0;
            }
        }
        database.install(&layer).await?;
    }
    if has_loss {
        version += VERSIONS_OF_A_LOSS;
        database.install(&Layer::numbered(version)).await?;
    }
    Ok(version)
}

#[cfg(test)]
mod tests;
