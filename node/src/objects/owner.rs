//! The owner of a key orders its writes.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use atoll_core::rows::{self, RowValue};
use atoll_core::stored::Record;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Pool, Reservation};
use atoll_store::Volume;
use atoll_store::bucket::{BucketStore, Databases};
use atoll_store::log::Log;
use atoll_store::space::Space;
use tokio::sync::{Mutex, RwLock, Semaphore};
use tokio::time::timeout;

use super::Buckets;
use super::buckets::Served;
use super::claims::{Claims, Mode};
use super::directories::{Rules, gives_way, try_again};
use super::merging::Meetings;
use super::tenure::HAND_OVERS;
use super::transaction::Holds;
use super::watch::Histories;
use super::write::{Action, Before, Outcome, Write};
use crate::cache::{Afterwards, Manager};
use crate::drain::Draining;
use crate::metrics::NodeMetrics;
use crate::router::Router;

/// Keys share this many locks. One is held for a lookup, never for an append.
const KEY_LOCKS: usize = 1024;
/// How many rows of one request are looked up at once.
pub(super) const LOOKUPS: usize = 16;

pub(crate) struct Owner {
    pub(super) router: Arc<Router>,
    pub(super) buckets: Arc<Buckets>,
    pub(super) manager: Arc<Manager>,
    pub(super) log: Arc<Log>,
    pub(super) volume: Volume,
    pub(crate) space: Space,
    pub(super) databases: Arc<Databases>,
    pub(super) metrics: Arc<NodeMetrics>,
    pub(super) hand_overs: Semaphore,
    pub(super) meetings: Meetings,
    pub(super) holds: Holds,
    /// Each transaction that also writes at other owners shares this. A backup takes it alone.
    pub(super) spanning: Arc<RwLock<()>>,
    /// Lets one step at a time at the lock of a key.
    pub(super) lock_turns: Claims,
    pub(super) histories: Histories,
    pub(super) column_histories: Histories,
    pub(crate) draining: Arc<Draining>,
    /// The memory of the modified-object buffer. Writers wait here when it is full.
    pub(crate) buffer: Pool,
    /// Whoever takes several takes them in order.
    pub(super) key_locks: Vec<Mutex<()>>,
    key_hasher: RandomState,
}

impl Owner {
    pub(crate) fn new(
        router: Arc<Router>,
        buckets: Arc<Buckets>,
        manager: Arc<Manager>,
        log: Arc<Log>,
        space: Space,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
    ) -> Self {
        Self {
            router,
            buckets,
            manager,
            log,
            databases: Arc::new(Databases::new(space.volume.clone(), budget)),
            volume: space.volume.clone(),
            space,
            metrics,
            hand_overs: Semaphore::new(HAND_OVERS),
            meetings: Meetings::default(),
            holds: Holds::default(),
            spanning: Arc::default(),
            lock_turns: Claims::default(),
            histories: Histories::new(budget.history_bytes),
            column_histories: Histories::new(budget.column_history_bytes()),
            draining: Arc::default(),
            buffer: Pool::new(budget.buffer_bytes),
            key_locks: std::iter::repeat_with(Mutex::default).take(KEY_LOCKS).collect(),
            key_hasher: RandomState::new(),
        }
    }

    /// Commits a write to a bucket that this node serves.
    pub(crate) async fn write(self: &Arc<Self>, write: Write) -> Result<Outcome, Error> {
        if !matches!(write.action, Action::Imply { .. }) {
            return self.claim_and_commit(write).await;
        }
        // It implies the directory above in turn. On one stack, a deep path would overflow that.
        // And if its caller stops waiting for an owner far above, the directories between still
        // get their entries.
        let owner = self.clone();
        self.see_through(async move { owner.claim_and_commit(write).await }).await
    }

    async fn claim_and_commit(self: &Arc<Self>, write: Write) -> Result<Outcome, Error> {
        let bucket = self.buckets.taking_writes(&write.address).await?;
        let named = write.goes_by_name().then_some(&write.address);
        let settled = self.buckets.settle(named).await?;
        let is_implied = matches!(write.action, Action::Imply { .. });
        // Its writer has a claim that the change is about to wait for.
        if is_implied && self.buckets.claims.has_tree_over(&write.address) {
            return Err(gives_way());
        }
        let claim =
            self.buckets.claims.claim(vec![(Mode::Plain, write.address.clone())], &[]).await;
        let rules = self.buckets.still_settled(&settled, named.map(|address| &address.key))?;
        if matches!(write.action, Action::Imply { generation } if generation < rules.generation) {
            return Err(gives_way());
        }
        let new = write.may_create(&rules).then_some((&*bucket, &write.address));
        let implied = self.imply_directories(&rules, new).await;
        implied.map_err(|error| if is_implied { error } else { try_again(error) })?;
        let room = self.room_for_write(Lane(bucket.store.id.0), write.max_weight_bytes()).await?;
        let owner = self.clone();
        self.see_through(async move {
            let _claim = claim;
            match owner.invalidate_and_commit(&bucket, &write, &rules, room).await? {
                Outcome::ReadOnly => Err(rules.read_only(&write.address.key)),
                outcome => Ok(outcome),
            }
        })
        .await
    }

    /// Waits for room in the buffer. It gives up before its caller does, who then knows the cause.
    pub(super) async fn room_for_write(
        &self,
        lane: Lane,
        bytes: usize,
    ) -> Result<Reservation, Error> {
        let patience = self.router.timing.request() * 3 / 4;
        if let Ok(room) = timeout(patience, self.buffer.reserve(lane, bytes)).await {
            return Ok(room);
        }
        self.buckets.check_lease()?;
        Err(Error::Unavailable(
            "the key's owner is overloaded: the volume does not keep up with its writes".into(),
        ))
    }

    /// Runs a commit in a task of its own, so that a caller who goes away cannot leave it half done.
    pub(super) async fn see_through<T: Send + 'static>(
        &self,
        commit: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        self.while_leased(tokio::spawn(commit)).await?.map_err(|_| Error::stopping())?
    }

    /// Waits for something that waits for the log. If that is stuck, the caller should hear why.
    pub(crate) async fn while_leased<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        loop {
            match timeout(self.router.timing.lease, &mut work).await {
                Ok(result) => return Ok(result),
                Err(_) => self.buckets.check_lease()?,
            }
        }
    }

    async fn invalidate_and_commit(
        &self,
        bucket: &Served,
        write: &Write,
        rules: &Rules,
        room: Reservation,
    ) -> Result<Outcome, Error> {
        let _kept = bucket.keep().await?;
        let commit = self.commit(bucket, write, rules, room);
        if !write.changes_object() {
            return commit.await;
        }
        let published = |address: &Address| bucket.buffered_object(address);
        self.manager.write(&[&write.address], commit, published, Afterwards::Uncached).await
    }

    async fn commit(
        &self,
        bucket: &Served,
        write: &Write,
        rules: &Rules,
        room: Reservation,
    ) -> Result<Outcome, Error> {
        let (ticket, outcome) = {
            let _turn = self.key_locks[self.key_lock_of(&write.address)].lock().await;
            let before = before(bucket, write, rules).await?;
            write.check_unlinked(rules, &before)?;
            bucket.store.stage(room, |version| bucket.decide(write, before, version, unix_ms()))
        };
        bucket.store.publish(self.log.until_durable(ticket).await);
        outcome
    }

    pub(super) fn key_lock_of(&self, address: &Address) -> usize {
        self.key_hasher.hash_one(&address.key) as usize % KEY_LOCKS
    }
}

/// The rows that a write depends on.
pub(super) async fn before(bucket: &Served, write: &Write, rules: &Rules) -> Result<Before, Error> {
    let (store, address) = (&bucket.store, &write.address);
    let loose = match write.blob() {
        Some(blob) => latest(store, &rows::loose_blob_key(address, blob.id)).await?,
        None => None,
    };
    let receipt = match write.request_id.is_empty() {
        true => None,
        false => latest(store, &rows::receipt_key(address, &write.request_id)).await?,
    };
    let record = bucket.latest_record(address).await?.map(Record::from_row_value).transpose()?;
    Ok(Before { receipt, record, loose, inherited: rules.inherited(&address.key) })
}

pub(super) async fn latest<T: RowValue>(
    store: &BucketStore,
    key: &[u8],
) -> Result<Option<T>, Error> {
    // Boxed, because SlateDB's futures are large and most of a write's life is spent elsewhere.
    Ok(Box::pin(store.latest(key)).await?.map(T::from_row_value).transpose()?)
}
