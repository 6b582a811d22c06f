//! Fills a new bucket of a volume that no node uses yet.

use atoll_core::rows::{Row, no_change};
use atoll_placement::{Address, AddressRange, BucketId};

use super::database::{Database, Databases, sorted};
use crate::StorageError;

/// The weight of the rows that it flushes at once. A flush takes about three times as much.
const FLUSH_BYTES: usize = 4 << 20;

pub(crate) struct Loader {
    database: Database,
    /// That of the commit which `rows` will be.
    version: u64,
    rows: Vec<Row>,
    bytes: usize,
}

impl Loader {
    /// The bucket's commits will go on from beyond `version`.
    pub(crate) async fn open(
        databases: &Databases,
        bucket: BucketId,
        version: u64,
    ) -> Result<Self, StorageError> {
        // It claims no address, so it packs no cell. The bucket's owner will, as they are written to.
        let none = AddressRange { start: Address::default(), end: Some(Address::default()) };
        let database = databases.open(bucket, &none, false, None).await?;
        Ok(Self { database, version: version + 1, rows: vec![no_change()], bytes: 0 })
    }

    pub(crate) async fn add(
        &mut self,
        rows: impl IntoIterator<Item = Row>,
    ) -> Result<(), StorageError> {
        for row in rows {
            // Only now, since SlateDB would refuse a last flush that is empty.
            if self.bytes >= FLUSH_BYTES {
                self.database.flush(self.version, sorted(std::mem::take(&mut self.rows))).await?;
                (self.version, self.bytes) = (self.version + 1, 0);
            }
            self.bytes += row.flush_bytes();
            self.rows.push(row);
        }
        Ok(())
    }

    pub(crate) async fn finish(self) -> Result<(), StorageError> {
        let flushed = self.database.flush(self.version, sorted(self.rows)).await;
        self.database.close().await;
        flushed
    }
}

#[cfg(test)]
mod tests {
    use atoll_api::quantity::ByteSize;
    use atoll_runtime::budget::Budget;
    use bytes::Bytes;

    use super::*;
    use crate::Volume;

    #[tokio::test]
    async fn a_file_with_no_rows_may_follow_a_full_flush() {
        let budget = Budget::new(ByteSize::mebibytes(64), None).unwrap();
        let databases = Databases::new(Volume::in_memory().await, &budget);
        let mut loader = Loader::open(&databases, BucketId(0), 7).await.unwrap();
        let (key, value) = (Bytes::from("r"), Some(Bytes::from(vec![0; FLUSH_BYTES])));
        loader.add(vec![Row { key: key.clone(), value: value.clone() }]).await.unwrap();
        loader.add(Vec::new()).await.unwrap();
        loader.finish().await.unwrap();

        let database =
            databases.open(BucketId(0), &AddressRange::default(), true, None).await.unwrap();
        assert!(database.get(&key).await.unwrap() == value && database.flushed_version() > 7);
    }
}
