//! A bucket that this node has open for writing.

use std::sync::Arc;

use atoll_core::SortedRows;
use atoll_core::rows::{Kind, Overlay, Row, RowRange};
use atoll_placement::{Address, AddressRange, Bucket, BucketId, SealedLog};
use bytes::Bytes;
use parking_lot::RwLock;

use super::database::{Cursor, Database, Databases};
use super::lineage;
use super::packs::Layout;
use super::recovery::recover;
use crate::StorageError;
use crate::log::Log;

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

/// A bucket's rows as of one commit, kept readable for a backup. It outlasts the bucket's owner.
pub struct Checkpoint {
    /// SlateDB's.
    pub id: String,
    /// The last commit that it has.
    pub version: u64,
}

/// The stored rows of a bucket that this node owns. Its latest commits are in the node's buffer.
pub struct BucketStore {
    /// Which bucket it is.
    pub id: BucketId,
    range: AddressRange,
    log: Arc<Log>,
    pub(super) databases: Arc<Databases>,
    database: RwLock<Arc<Database>>,
}

impl BucketStore {
    /// Opens a bucket that this node has been given, and flushes what `logs` hold for it.
    pub async fn open(
        databases: Arc<Databases>,
        log: Arc<Log>,
        bucket: &Bucket,
        range: &AddressRange,
        logs: &[SealedLog],
    ) -> Result<Self, StorageError> {
        lineage::make(&databases, bucket.id, &bucket.made_from, range).await?;
        let database = databases
            .open(bucket.id, range, bucket.created || !bucket.made_from.is_empty(), Some(&log))
            .await?;
        if let Err(error) = recover(&databases, &database, bucket.id, logs).await {
            database.close().await;
            return Err(error);
        }
        Ok(Self {
            id: bucket.id,
            range: range.clone(),
            log,
            databases,
            database: RwLock::new(Arc::new(database)),
        })
    }

    /// The number of its last commit.
    pub fn version(&self) -> u64 {
        self.database().flushed_version()
    }

    /// False only if it has no row of a kind.
    pub fn may_have(&self, kind: Kind) -> bool {
        self.database().may_have(kind)
    }

    /// A row. Ask the buffer first: a row leaves that only after it is flushed.
    pub async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        self.database().get(key).await
    }

    /// The first rows of a range, as of one instant. It stops before the row that would pass a
    /// limit, but always makes progress.
    ///
    /// `buffered` gives up to so many of the buffer's rows in the range, and a guard that keeps
    /// later commits from being flushed. That is dropped as soon as the instant is fixed.
    pub async fn scan<G>(
        &self,
        range: RowRange,
        (max_rows, max_bytes): (usize, usize),
        buffered: impl FnOnce(&RowRange, usize) -> (Overlay, G),
    ) -> Result<Scanned, StorageError> {
        let _turn = self.databases.scans.acquire().await;
        let database = self.database();
        let is_long = max_rows >= LONG_SCAN.0 && max_bytes >= LONG_SCAN.1 && !range.is_empty();
        let layout = database.packs.layout.read().await;
        let plan = is_long
            .then(|| self.databases.read_ahead(&database, &layout.sources(&range)))
            .flatten();
        let (overlay, snapshot) = {
            let (overlay, _guard) = buffered(&range, max_rows + 1);
            (overlay, database.snapshot()?)
        };
        let range = range.start..overlay.cut_at.clone().unwrap_or(range.end);
        let sources = layout.sources(&range);
        drop(layout);
        let stored = database.scan(&snapshot, range, sources, plan.is_some()).await?;
        let scanned = merge(overlay, stored, max_rows, max_bytes).await?;
        if plan.is_some() {
            database.keep_for_next_page(plan.filter(|_| scanned.next.is_some()));
        }
        Ok(scanned)
    }

    /// Stores the rows of all commits up to `version`, which must be in the log on the volume. After
    /// a failure, call it again with the same rows. Only one flush may run at a time.
    /// `rows` is called on a background thread.
    pub async fn flush(
        &self,
        version: u64,
        rows: impl FnOnce() -> SortedRows + Send + 'static,
    ) -> Result<(), StorageError> {
        self.database().flush(version, rows).await
    }

    /// Has the next flush make it possible to split the bucket at these addresses.
    pub fn prepare_cuts(&self, cuts: &[Address]) {
        self.database().packs.unpack_at(cuts);
    }

    /// Says where it can be split now.
    pub async fn layout(&self) -> Layout {
        self.database().packs.layout.read().await.clone()
    }

    /// Whether the database has stopped by itself, or has been closed.
    pub fn is_closed(&self) -> bool {
        self.database().is_closed()
    }

    /// Resolves once that is so.
    pub async fn until_closed(&self) {
        self.database().until_closed().await;
    }

    /// Opens the database anew after it has stopped by itself.
    pub async fn reopen(&self) -> Result<(), StorageError> {
        let reopened = self.databases.open(self.id, &self.range, true, Some(&self.log)).await?;
        *self.database.write() = Arc::new(reopened);
        Ok(())
    }

    /// Frees what space it can, for a volume that is short of room. It rewrites the files that have
    /// deleted or expired rows, and deletes dead files. That takes room for the live rows of one
    /// bucket of the node, and no call to the volume if nothing has changed.
    pub async fn reclaim(&self) -> Result<(), StorageError> {
        self.databases.reclaim(&self.database()).await
    }

    /// Keeps what is flushed now readable for a backup.
    pub async fn checkpoint(&self) -> Result<Checkpoint, StorageError> {
        let database = self.database();
        Ok(Checkpoint { id: database.checkpoint().await?, version: database.flushed_version() })
    }

    /// About how much its SlateDB takes on the volume. Large values lie outside it.
    pub fn size_bytes(&self) -> u64 {
        self.database().size_bytes()
    }

    /// Closes its database. Commits that are not flushed stay in the log.
    pub async fn close(&self) {
        self.database().close().await;
    }

    pub(super) fn database(&self) -> Arc<Database> {
        self.database.read().clone()
    }
}

async fn merge(
    overlay: Overlay,
    mut cursor: Cursor<'_>,
    max_rows: usize,
    max_bytes: usize,
) -> Result<Scanned, StorageError> {
    let mut scanned = Scanned { rows: Vec::new(), next: overlay.cut_at };
    let mut buffered = overlay.rows.into_iter().peekable();
    let (mut stored, mut bytes) = (cursor.next().await?, 0);
    loop {
        let comes_first = |row: &Row| stored.as_ref().is_none_or(|(key, _)| row.key <= *key);
        let Row { key, value } = match (buffered.next_if(comes_first), &stored) {
            (Some(row), _) => row,
            (None, Some((key, value))) => Row { key: key.clone(), value: Some(value.clone()) },
            (None, None) => return Ok(scanned),
        };
        if let Some(value) = value {
            bytes += key.len() + value.len();
            if scanned.rows.len() == max_rows || (bytes > max_bytes && !scanned.rows.is_empty()) {
                return Ok(Scanned { next: Some(key), ..scanned });
            }
            scanned.rows.push((key.clone(), value));
        }
        if stored.as_ref().is_some_and(|row| row.0 == key) {
            stored = cursor.next().await?;
        }
    }
}
