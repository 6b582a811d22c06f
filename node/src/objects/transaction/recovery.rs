//! Settles the transactions that a bucket's failed owner had prepared.

use atoll_core::Malformed;
use atoll_core::rows::{self, Kind, Row, RowValue};
use atoll_core::stored::Intent;
use atoll_runtime::pool::Lane;
use atoll_store::StorageError;
use atoll_store::bucket::BucketStore;
use atoll_store::decisions::{self, Decision};
use atoll_store::log::weight_bytes;
use bytes::Bytes;
use futures::future::try_join_all;

use crate::objects::Owner;

/// How many are settled at once.
const INTENTS: usize = 64;
const INTENT_BYTES: usize = 256 << 10;

impl Owner {
    /// Call it before the bucket is served, and again after a failure.
    pub(in crate::objects) async fn settle_intents(
        &self,
        store: &BucketStore,
    ) -> Result<(), StorageError> {
        let mut range = rows::all_of(Kind::Intent);
        loop {
            let scanned = store.scan(range.clone(), INTENTS, INTENT_BYTES).await?;
            let settle = |(key, intent)| self.settle_intent(store, key, intent);
            let rows = try_join_all(scanned.rows.into_iter().map(settle)).await?.concat();
            if !rows.is_empty() {
                // Nothing else frees the room that this bucket has taken so far.
                store.install().await?;
                let room = self.buffer.reserve(Lane(store.id.0), weight_bytes(&rows)).await;
                let (ticket, ()) = store.stage(room, |_| (rows, ()));
                store.publish(self.log.until_durable(ticket).await);
            }
            let Some(next) = scanned.next else { return Ok(()) };
            range.start = next;
        }
    }

    async fn settle_intent(
        &self,
        store: &BucketStore,
        key: Bytes,
        intent: Bytes,
    ) -> Result<Vec<Row>, StorageError> {
        let damaged =
            |error: Malformed| StorageError::damaged(format!("buckets/{}", store.id), error);
        let intent = Intent::from_row_value(intent).map_err(damaged)?;
        let id = intent.transaction.try_into().map_err(damaged)?;
        let mut rows = match decisions::decide(&self.volume, id, Decision::Abort).await? {
            Decision::Commit => intent.rows.into_iter().map(Into::into).collect(),
            Decision::Abort => Vec::new(),
        };
        rows.push(Row { key: Bytes::copy_from_slice(&key), value: None });
        Ok(rows)
    }
}
