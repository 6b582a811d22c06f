//! The buckets that this node serves right now. They are the upstream of its cache manager.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use atoll_core::rows::{self, Kind, Row};
use atoll_placement::{Address, AddressRange, BucketId, Role, Tenancy};
use atoll_runtime::Error;
use atoll_store::blobs::chunk_path;
use atoll_store::bucket::BucketStore;
use atoll_store::log::Log;
use atoll_store::{StorageError, Volume};
use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, watch};
use tokio::time::timeout;

use super::absences::Absences;
use super::claims::Claims;
use super::directories::{Errands, Implied, Lengths, Pruning, Rules};
use super::locks::Timers;
use super::write::{Before, Outcome, Write};
use crate::cache::{Content, Item, SMALLEST_ROW_BYTES, Source, Upstream};
use crate::router::Router;

/// An open bucket whose former owners can no longer serve.
pub(super) struct Served {
    pub(super) tenancy: Tenancy,
    pub(super) range: AddressRange,
    pub(super) store: BucketStore,
    /// Whether it takes writes. Each write holds this until it is published, so that a hand-over
    /// can wait for them all.
    pub(super) writable: Arc<RwLock<bool>>,
    pub(super) lock_timers: Timers,
    pub(super) implied: Implied,
    pub(super) pruning: Mutex<Pruning>,
    pub(super) lengths: Lengths,
    pub(super) absences: Arc<Absences>,
    /// A reader looks at them before it looks at a row. Afterwards they may have forgotten the flush
    /// that hid the row.
    rules: watch::Receiver<Arc<Rules>>,
}

impl Served {
    pub(super) fn new(
        tenancy: Tenancy,
        range: AddressRange,
        store: BucketStore,
        buckets: &Buckets,
    ) -> Self {
        Self {
            tenancy,
            range,
            store,
            writable: Arc::new(RwLock::new(true)),
            lock_timers: Timers::default(),
            implied: Implied::default(),
            pruning: Mutex::default(),
            lengths: Lengths::default(),
            absences: buckets.absences.clone(),
            rules: buckets.rules.subscribe(),
        }
    }

    /// The rules, if they have a flush.
    fn flushing_rules(&self) -> Option<Arc<Rules>> {
        let rules = self.rules.borrow();
        (!rules.flushes.is_empty()).then(|| rules.clone())
    }

    /// An object's published row, if the buffer knows it. Like all rows that these methods give, it
    /// has expired if it is flushed.
    pub(super) fn buffered_object(&self, address: &Address) -> Option<Content> {
        let rules = self.flushing_rules();
        Some(unless_flushed(rules, address, self.store.buffered(&rows::object_key(address))?))
    }

    /// The published row of an object, an entry or a marker.
    pub(super) async fn published_record(&self, address: &Address) -> Result<Content, Error> {
        let rules = self.flushing_rules();
        let row = Box::pin(self.store.published(&rows::record_key(address))).await?;
        Ok(unless_flushed(rules, address, row))
    }

    /// The same as it will be once all staged commits are durable.
    pub(super) async fn latest_record(&self, address: &Address) -> Result<Content, Error> {
        let rules = self.flushing_rules();
        // Boxed, because SlateDB's futures are large and most of a write's life is spent elsewhere.
        let row = Box::pin(self.store.latest(&rows::record_key(address))).await?;
        Ok(unless_flushed(rules, address, row))
    }

    /// Decides a write whose rows the caller stages next.
    pub(super) fn decide(
        &self,
        write: &Write,
        before: Before,
        version: u64,
        now_ms: u64,
    ) -> (Vec<Row>, Result<Outcome, Error>) {
        let (rows, outcome) = write.decide(before, version, now_ms);
        let is_named = |row: &Row| [Kind::Object as u8, Kind::Entry as u8].contains(&row.key[0]);
        if rows.iter().any(|row| is_named(row) && row.value.is_some()) {
            self.absences.end(self.tenancy, &write.address);
            self.lengths.note(&write.address.key);
        }
        (rows, outcome)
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
    pub(super) async fn scan_records(
        &self,
        role: Role,
        range: AddressRange,
        max_objects: usize,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let rules = self.flushing_rules().filter(|_| role == Role::Object);
        let (mut rows, next) = self.scan_rows(role, range, max_objects, max_bytes).await?;
        if let Some(rules) = rules {
            rows.iter_mut().for_each(|(key, row)| *row = rules.flushes.apply(key, row.clone()));
        }
        Ok((rows, next))
    }

    /// The same, with flushed objects as they are stored.
    pub(super) async fn scan_rows(
        &self,
        role: Role,
        range: AddressRange,
        max_objects: usize,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let next_bucket = self.range.end.clone().filter(|end| range.contains(end));
        let rows = rows::record_range(role, &range.until(next_bucket.clone()));
        let scanned = self.store.scan(rows, max_objects, max_bytes).await?;
        let objects =
            scanned.rows.into_iter().map(|(key, record)| Ok((rows::address_in(&key)?.key, record)));
        let next = scanned.next.as_ref().map(rows::address_in).transpose()?;
        Ok((objects.collect::<Result<_, Error>>()?, next.or(next_bucket)))
    }
}

fn unless_flushed(rules: Option<Arc<Rules>>, address: &Address, row: Content) -> Content {
    match rules.filter(|_| Role::at(address) == Role::Object) {
        Some(rules) => row.map(|row| rules.flushes.apply(&address.key, row)),
        None => row,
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
    steps: IntCounter,
    health: watch::Sender<BTreeMap<BucketId, Health>>,
    pub(super) claims: Claims,
    /// The newest that it knows of. All buckets have the same, so they are current while it serves
    /// any, but for a change that is undecided.
    rules: watch::Sender<Arc<Rules>>,
    errands: OnceLock<Weak<dyn Errands>>,
    absences: Arc<Absences>,
}

impl Buckets {
    pub(crate) fn new(
        router: Arc<Router>,
        volume: Volume,
        log: Arc<Log>,
        steps: IntCounter,
    ) -> Self {
        let (health, claims, rules, errands, absences) = Default::default();
        Self { router, volume, log, steps, health, claims, rules, errands, absences }
    }

    /// Call it before any bucket is served.
    pub(crate) fn connect(&self, errands: Weak<dyn Errands>) {
        self.errands.get_or_init(|| errands);
    }

    pub(super) fn errands(&self) -> Result<Arc<dyn Errands>, Error> {
        self.errands.get().and_then(Weak::upgrade).ok_or_else(Error::stopping)
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.rules.borrow().clone()
    }

    /// Whether a key lies below a link to a directory, as far as this node has heard.
    pub(super) fn may_be_linked(&self, key: &[u8]) -> bool {
        self.rules.borrow().is_linked(key)
    }

    /// Takes rules that have committed, if they are newer.
    pub(super) fn adopt(&self, rules: Arc<Rules>) {
        self.rules.send_if_modified(|own| {
            (rules.generation > own.generation).then(|| *own = rules).is_some()
        });
    }

    /// The rules, once no change to a directory that `matters` may already show elsewhere.
    pub(super) async fn decided_rules(
        &self,
        matters: impl Fn(&[u8]) -> bool,
    ) -> Result<Arc<Rules>, Error> {
        self.wait_for_decision(self.claims.until_rules_decided(matters)).await?;
        Ok(self.rules())
    }

    /// The current rules, if this node serves a bucket.
    pub(super) async fn own_rules(&self) -> Result<Option<Arc<Rules>>, Error> {
        if self.count() == 0 || self.check_lease().is_err() {
            return Ok(None);
        }
        self.decided_rules(|_| true).await.map(Some)
    }

    pub(super) fn served(&self) -> Vec<Arc<Served>> {
        self.health.borrow().values().filter_map(|health| health.served.clone()).collect()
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
        self.steps.inc();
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
        self.wait_for_decision(self.claims.until_decided(range)).await
    }

    async fn wait_for_decision(&self, decided: impl Future<Output = ()>) -> Result<(), Error> {
        if timeout(self.router.timing.lease, decided).await.is_err() {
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

    fn is_cacheable(&self, address: &Address) -> bool {
        // In this order, since new rules are in place before their claim ends.
        !self.claims.has_tree_over(address) && {
            let rules = self.rules.borrow();
            !rules.renames.touch(&address.key) && !rules.is_linked(&address.key)
        }
    }

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        self.ready(&item.address).await?;
        if let Some(chunk) = item.chunk {
            return Ok((self.volume.read(&chunk_path(chunk)).await?, Source::Volume));
        }
        let settled = match self.settle_read(&item.address).await? {
            Ok(settled) => settled,
            Err(redirect) => return Ok((Some(redirect), Source::Local)),
        };
        self.until_decided(&item.address.alone()).await?;
        // Settling may have taken long enough for the bucket to move.
        let (bucket, _) = self.serving(&item.address).await?;
        let found = match bucket.buffered_object(&item.address) {
            Some(content) => (content, Source::Local),
            None => (bucket.published_record(&item.address).await?, Source::Volume),
        };
        self.still_settled(&settled, [&item.address.key]).map(|_| found)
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
            .scan_records(Role::Object, range, max_bytes / SMALLEST_ROW_BYTES, max_bytes)
            .await
    }
}
