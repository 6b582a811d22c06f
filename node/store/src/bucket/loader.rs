//! Fills a new bucket of a volume that no node uses yet.

use atoll_core::rows::Row;
use atoll_placement::BucketId;

use super::buffer::Layer;
use super::database::{Database, Databases};
use crate::StorageError;
use crate::log::weight_bytes;

/// The weight of the rows that it installs at once. An install takes about three times as much.
const LAYER_BYTES: usize = 4 << 20;

pub(crate) struct Loader {
    database: Database,
    version: u64,
    layer: Layer,
    layer_bytes: usize,
}

impl Loader {
    /// The bucket's commits will go on from beyond `version`.
    pub(crate) async fn open(
        databases: &Databases,
        bucket: BucketId,
        version: u64,
    ) -> Result<Self, StorageError> {
        let database = databases.open(bucket, false, None).await?;
        let layer = Layer::numbered(version + 1);
        Ok(Self { database, version: layer.version, layer, layer_bytes: 0 })
    }

    pub(crate) async fn add(
        &mut self,
        rows: impl IntoIterator<Item = Row>,
    ) -> Result<(), StorageError> {
        for row in rows {
            // Only now, since SlateDB would refuse a last layer that is empty.
            if self.layer_bytes >= LAYER_BYTES {
                self.database.install(&std::mem::take(&mut self.layer)).await?;
                (self.version, self.layer_bytes) = (self.version + 1, 0);
            }
            self.layer_bytes += weight_bytes(std::slice::from_ref(&row));
            self.layer.rows.insert(row.key, row.value);
            self.layer.version = self.version;
        }
        Ok(())
    }

    pub(crate) async fn finish(self) -> Result<(), StorageError> {
        let installed = self.database.install(&self.layer).await;
        self.database.close().await;
        installed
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
    async fn a_file_with_no_rows_may_follow_a_full_layer() {
        let budget = Budget::new(ByteSize::mebibytes(64), None).unwrap();
        let databases = Databases::new(Volume::in_memory().await, &budget);
        let mut loader = Loader::open(&databases, BucketId(0), 7).await.unwrap();
        let (key, value) = (Bytes::from("r"), Some(Bytes::from(vec![0; LAYER_BYTES])));
        loader.add(vec![Row { key: key.clone(), value: value.clone() }]).await.unwrap();
        loader.add(Vec::new()).await.unwrap();
        loader.finish().await.unwrap();

        let database = databases.open(BucketId(0), true, None).await.unwrap();
        assert!(database.get(&key).await.unwrap() == value && database.installed_version() > 7);
    }
}
