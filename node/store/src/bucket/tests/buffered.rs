//! A bucket's store behind the simplest buffer that does what a node's sequencer does.

use std::ops::Deref;

use atoll_core::RowList;
use atoll_core::log::encode_commit;
use atoll_core::rows::{Overlay, RowRange};
use parking_lot::Mutex;

use super::*;

pub(super) struct Buffered {
    store: BucketStore,
    log: Arc<Log>,
    /// The last version, and the rows that are not flushed.
    buffer: Mutex<(u64, BTreeMap<Bytes, Option<Bytes>>)>,
}

impl Deref for Buffered {
    type Target = BucketStore;

    fn deref(&self) -> &BucketStore {
        &self.store
    }
}

fn row((key, value): (&Bytes, &Option<Bytes>)) -> Row {
    Row { key: key.clone(), value: value.clone() }
}

impl Buffered {
    pub(super) async fn open(
        databases: Arc<Databases>,
        log: Arc<Log>,
        bucket: &Bucket,
        range: &AddressRange,
        logs: &[SealedLog],
    ) -> Result<Self, StorageError> {
        let store = BucketStore::open(databases, log.clone(), bucket, range, logs).await?;
        Ok(Self { buffer: Mutex::new((store.version(), BTreeMap::new())), store, log })
    }

    /// Returns the commit's version.
    pub(super) async fn commit(&self, rows: Vec<Row>) -> u64 {
        let (mut list, mut entry, version) =
            (RowList::default(), Vec::new(), self.buffer.lock().0 + 1);
        rows.iter().for_each(|row| list.push_row(row.clone()));
        encode_commit(&mut entry, self.id, version, list.encoded(0..list.end()));
        self.log.until_durable(self.log.append(&entry)).await;
        let mut buffer = self.buffer.lock();
        buffer.1.extend(rows.into_iter().map(|row| (row.key, row.value)));
        buffer.0 = version;
        version
    }

    pub(super) async fn scan(
        &self,
        range: RowRange,
        max_rows: usize,
        max_bytes: usize,
    ) -> Result<Scanned, StorageError> {
        let buffered = |range: &RowRange, limit| {
            let buffer = self.buffer.lock();
            let mut rows = buffer.1.range(range.clone()).map(row);
            let first = rows.by_ref().take(limit).collect();
            (Overlay { rows: first, cut_at: rows.next().map(|row| row.key) }, ())
        };
        self.store.scan(range, (max_rows, max_bytes), buffered).await
    }

    pub(super) async fn flush(&self) -> Result<(), StorageError> {
        if self.is_closed() {
            self.reopen().await?;
        }
        self.flush_buffer().await
    }

    pub(super) async fn reclaim(&self) -> Result<(), StorageError> {
        if self.is_closed() {
            return Ok(());
        }
        let flushed = self.flush_buffer().await;
        self.store.reclaim().await.and(flushed)
    }

    async fn flush_buffer(&self) -> Result<(), StorageError> {
        let (version, rows) = self.buffer.lock().clone();
        self.store.flush(version, database::sorted(rows.iter().map(row).collect())).await?;
        self.buffer.lock().1.retain(|key, value| rows.get(key) != Some(value));
        Ok(())
    }
}
