//! Fills a new bucket of a volume that no node uses yet.

use atoll_placement::BucketId;

use super::buffer::Layer;
use super::database::{Database, Databases};
use crate::storage::StorageError;
use crate::storage::log::{Commit, weight_bytes};
use crate::storage::rows::Row;

/// The size of the files that it makes.
const LAYER_BYTES: usize = 32 << 20;

pub(crate) struct Loader {
    bucket: BucketId,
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
        Ok(Self { bucket, database, version: layer.version, layer, layer_bytes: 0 })
    }

    pub(crate) async fn add(&mut self, rows: Vec<Row>) -> Result<(), StorageError> {
        // SlateDB would refuse a last layer that is empty.
        if self.layer_bytes >= LAYER_BYTES && !rows.is_empty() {
            self.database.install(&std::mem::take(&mut self.layer)).await?;
            (self.version, self.layer_bytes) = (self.version + 1, 0);
        }
        self.layer_bytes += weight_bytes(&rows);
        self.layer.apply(Commit { bucket: self.bucket, version: self.version, rows });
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
    use bytes::Bytes;

    use super::*;
    use crate::budget::Budget;
    use crate::storage::Volume;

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
