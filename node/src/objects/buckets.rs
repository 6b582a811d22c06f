//! The buckets that this node serves right now. They are the upstream of its cache manager.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use atoll_placement::{Address, AddressRange, BucketId, Tenancy};
use bytes::Bytes;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, watch};
use tokio::time::timeout;

use super::claims::Claims;
use super::locks::Timers;
use crate::cache::{Content, Item, SMALLEST_ROW_BYTES, Source, Upstream};
use crate::error::Error;
use crate::router::Router;
use crate::storage::bucket::BucketStore;
use crate::storage::log::Log;
use crate::storage::{StorageError, Volume, rows};

/// An open bucket whose former owners can no longer serve.
pub(super) struct Served {
    pub(super) tenancy: Tenancy,
    pub(super) range: AddressRange,
    pub(super) store: BucketStore,
    /// Whether it takes writes. Each write holds this until it is published, so that a hand-over
    /// can wait for them all.
    pub(super) writable: Arc<RwLock<bool>>,
    pub(super) lock_timers: Timers,
}

impl Served {
    pub(super) fn new(tenancy: Tenancy, range: AddressRange, store: BucketStore) -> Self {
        let writable = Arc::new(RwLock::new(true));
        Self { tenancy, range, store, writable, lock_timers: Timers::default() }
    }

    /// Keeps the bucket from being handed over, unless that has begun. Whoever also needs a claim
    /// or room in the buffer takes those first.
    pub(super) async fn keep(&self) -> Result<OwnedRwLockReadGuard<bool>, Error> {
        let writable = self.writable.clone().read_owned().await;
        if !*writable {
            return Err(Error::Unavailable("the key's bucket is changing owners".into()));
        }
        Ok(writable)
    }

    /// The keys and records at the start of a range, and the address to go on from. It stops at
    /// the end of this bucket.
    pub(super) async fn scan_objects(
        &self,
        range: AddressRange,
        max_objects: usize,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let next_bucket = self.range.end.clone().filter(|end| range.contains(end));
        let rows = rows::object_range(&range.until(next_bucket.clone()));
        let scanned = self.store.scan(rows, max_objects, max_bytes).await?;
        let objects = scanned
            .rows
            .into_iter()
            .map(|(key, record)| Ok((rows::object_address(&key)?.key, record)));
        let next = scanned.next.as_ref().map(rows::object_address).transpose()?;
        Ok((objects.collect::<Result<_, Error>>()?, next.or(next_bucket)))
    }
}

/// How a bucket that this node owns is doing.
#[derive(Clone, Default)]
pub(super) struct Health {
    pub(super) served: Option<Arc<Served>>,
    /// Why it cannot be opened, or why it cannot install.
    pub(super) fault: Option<StorageError>,
}

pub(crate) struct Buckets {
    router: Arc<Router>,
    volume: Volume,
    log: Arc<Log>,
    health: watch::Sender<BTreeMap<BucketId, Health>>,
    pub(super) claims: Claims,
}

impl Buckets {
    pub(crate) fn new(router: Arc<Router>, volume: Volume, log: Arc<Log>) -> Self {
        Self { router, volume, log, health: watch::Sender::default(), claims: Claims::default() }
    }

    pub(super) fn update(&self, bucket: BucketId, update: impl FnOnce(&mut Health)) {
        self.health.send_modify(|all| {
            let health = all.entry(bucket).or_default();
            update(health);
            if health.served.is_none() && health.fault.is_none() {
                all.remove(&bucket);
            }
        });
    }

    /// Whether each bucket that is this node's, or is to be, is served or known to be damaged.
    pub(crate) fn have_settled(&self) -> bool {
        let (table, health, node) =
            (self.router.tables.current(), self.health.borrow(), self.router.node);
        let settled =
            |h: &Health| h.served.is_some() || h.fault.as_ref().is_some_and(|f| !f.is_transient());
        table.buckets.iter().all(|bucket| match bucket.owner {
            Some(owner) if owner == node => health.get(&bucket.id).is_some_and(settled),
            owner => owner.is_some() && bucket.targets().all(|target| target != node),
        })
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.health.borrow().values().find_map(|health| Some(health.fault.as_ref()?.to_string()))
    }

    pub(crate) fn count(&self) -> usize {
        self.health.borrow().values().filter(|health| health.served.is_some()).count()
    }

    pub(super) fn check_lease(&self) -> Result<(), Error> {
        if !self.log.lease.is_valid() {
            let cause =
                self.log.problem.get().unwrap_or_else(|| "an append to its log is overdue".into());
            return Err(Error::Unavailable(format!("the key's owner has lost its lease: {cause}")));
        }
        Ok(())
    }

    /// The bucket of an address, if this node may answer for it now. It waits a while for one that
    /// is opening. Whatever is read from it afterwards was current at some time after this call.
    pub(super) async fn serving(
        &self,
        address: &Address,
    ) -> Result<(Arc<Served>, Option<StorageError>), Error> {
        let mut id = self.router.tables.current().bucket_at(address).id;
        let mut health = self.health.borrow().get(&id).cloned().unwrap_or_default();
        if health.served.is_none() && health.fault.is_none() {
            let (mut all, mut tables) = (self.health.subscribe(), self.router.tables.watch());
            let opened = async {
                // A split or a merge puts another bucket in its place.
                while tables.borrow_and_update().bucket_at(address).owner == Some(self.router.node)
                {
                    id = tables.borrow().bucket_at(address).id;
                    tokio::select! {
                        _ = all.wait_for(|all| all.contains_key(&id)) => return,
                        _ = tables.changed() => {}
                    }
                }
            };
            let _ = timeout(self.router.timing.renewal(), opened).await;
            health = self.health.borrow().get(&id).cloned().unwrap_or_default();
        }
        self.check_lease()?;
        match health {
            Health { served: Some(served), fault } => Ok((served, fault)),
            Health { fault: Some(fault), .. } => Err(fault.into()),
            _ => Err(Error::Unavailable(format!("bucket {id} is changing owners"))),
        }
    }

    /// The bucket of an address, if this node may commit to it now.
    pub(super) async fn taking_writes(&self, address: &Address) -> Result<Arc<Served>, Error> {
        match self.serving(address).await? {
            // A bucket that cannot install would take the buffer from all others.
            (_, Some(fault)) => Err(fault.into()),
            (bucket, None) => Ok(bucket),
        }
    }

    /// Waits for the transactions in a range whose writes may already show elsewhere.
    pub(super) async fn until_decided(&self, range: &AddressRange) -> Result<(), Error> {
        if timeout(self.router.timing.lease, self.claims.until_decided(range)).await.is_err() {
            self.check_lease()?;
            return Err(Error::Unavailable(
                "a transaction that writes the key is undecided".into(),
            ));
        }
        Ok(())
    }
}

#[async_trait]
impl Upstream for Buckets {
    async fn ready(&self, address: &Address) -> Result<(), Error> {
        self.serving(address).await.map(drop)
    }

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        let (bucket, _) = self.serving(&item.address).await?;
        if let Some(chunk) = item.chunk {
            return Ok((self.volume.read(&chunk.path()).await?, Source::Volume));
        }
        self.until_decided(&item.address.alone()).await?;
        let key = rows::object_key(&item.address);
        match bucket.store.buffered(&key) {
            Some(content) => Ok((content, Source::Local)),
            None => Ok((bucket.store.installed(&key).await?, Source::Volume)),
        }
    }

    async fn scan(
        &self,
        range: AddressRange,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        // A load leaves holes for undecided keys.
        self.serving(&range.start)
            .await?
            .0
            .scan_objects(range, max_bytes / SMALLEST_ROW_BYTES, max_bytes)
            .await
    }
}
