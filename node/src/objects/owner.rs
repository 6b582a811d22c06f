//! The owner of a key orders its writes.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use atoll_placement::Address;
use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::Buckets;
use super::buckets::Served;
use super::merging::Meetings;
use super::write::{Before, Outcome, Write};
use crate::budget::Budget;
use crate::cache::Manager;
use crate::clock::unix_ms;
use crate::drain::Draining;
use crate::error::Error;
use crate::metrics::NodeMetrics;
use crate::pool::{Lane, Pool, Reservation};
use crate::router::Router;
use crate::storage::Volume;
use crate::storage::bucket::{BucketStore, Databases};
use crate::storage::log::Log;
use crate::storage::rows::{self, RowValue};

/// Keys share this many locks. One is held for a lookup, never for an append.
const KEY_LOCKS: usize = 1024;

pub(crate) struct Owner {
    pub(super) router: Arc<Router>,
    pub(super) buckets: Arc<Buckets>,
    pub(super) manager: Arc<Manager>,
    pub(super) log: Arc<Log>,
    pub(super) volume: Volume,
    pub(super) databases: Arc<Databases>,
    pub(super) metrics: Arc<NodeMetrics>,
    pub(super) meetings: Meetings,
    pub(crate) draining: Arc<Draining>,
    /// The memory of the modified-object buffer. Writers wait here when it is full.
    pub(crate) buffer: Pool,
    key_locks: Vec<Mutex<()>>,
    key_hasher: RandomState,
}

impl Owner {
    pub(crate) fn new(
        router: Arc<Router>,
        buckets: Arc<Buckets>,
        manager: Arc<Manager>,
        log: Arc<Log>,
        volume: Volume,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
    ) -> Self {
        Self {
            router,
            buckets,
            manager,
            log,
            databases: Arc::new(Databases::new(volume.clone(), budget)),
            volume,
            metrics,
            meetings: Meetings::default(),
            draining: Arc::default(),
            buffer: Pool::new(budget.buffer_bytes),
            key_locks: std::iter::repeat_with(Mutex::default).take(KEY_LOCKS).collect(),
            key_hasher: RandomState::new(),
        }
    }

    /// Commits a write to a bucket that this node serves.
    pub(crate) async fn write(self: &Arc<Self>, write: Write) -> Result<Outcome, Error> {
        let (bucket, fault) = self.buckets.serving(&write.address).await?;
        if let Some(fault) = fault {
            // A bucket that cannot install would take the buffer from all others.
            return Err(fault.into());
        }
        let room = self.buffer.reserve(Lane(bucket.store.id.0), write.max_weight_bytes()).await;
        // In a task of its own, so that a caller who goes away cannot leave it half done.
        let owner = self.clone();
        let mut commit =
            tokio::spawn(async move { owner.invalidate_and_commit(&bucket, &write, room).await });
        loop {
            match timeout(self.router.timing.lease, &mut commit).await {
                Ok(result) => return result.map_err(|_| Error::stopping())?,
                // If the log is what it waits for, the caller should hear why.
                Err(_) => self.buckets.check_lease()?,
            }
        }
    }

    async fn invalidate_and_commit(
        &self,
        bucket: &Served,
        write: &Write,
        room: Reservation,
    ) -> Result<Outcome, Error> {
        let writable = bucket.writable.read().await;
        if !*writable {
            return Err(Error::Unavailable("the key's bucket is changing owners".into()));
        }
        let commit = self.commit(&bucket.store, write, room);
        if !write.changes_object() {
            return commit.await;
        }
        let published = || bucket.store.buffered(&rows::object_key(&write.address));
        self.manager.write(&write.address, commit, published).await
    }

    async fn commit(
        &self,
        store: &BucketStore,
        write: &Write,
        room: Reservation,
    ) -> Result<Outcome, Error> {
        let (ticket, outcome) = {
            let _turn = self.key_lock(&write.address).lock().await;
            let address = &write.address;
            let before = Before {
                receipt: latest(store, Some(rows::receipt_key(address, &write.request_id))).await?,
                record: latest(store, Some(rows::object_key(address))).await?,
                loose: latest(
                    store,
                    write.blob().map(|blob| rows::loose_blob_key(address, blob.id)),
                )
                .await?,
            };
            store.stage(room, |version| write.decide(before, version, unix_ms()))
        };
        store.publish(self.log.until_durable(ticket).await);
        outcome
    }

    fn key_lock(&self, address: &Address) -> &Mutex<()> {
        &self.key_locks[self.key_hasher.hash_one(address) as usize % KEY_LOCKS]
    }
}

async fn latest<T: RowValue>(store: &BucketStore, key: Option<Bytes>) -> Result<Option<T>, Error> {
    let Some(key) = key else { return Ok(None) };
    // Boxed, because SlateDB's futures are large and most of a write's life is spent elsewhere.
    Ok(Box::pin(store.latest(&key)).await?.map(T::from_row_value).transpose()?)
}
