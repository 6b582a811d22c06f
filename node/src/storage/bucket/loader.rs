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
        if self.layer_bytes >= LAYER_BYTES {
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
