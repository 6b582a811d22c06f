//! Queries. `docs/architecture.md` gives the protocol.
//!
//! Each node keeps a [`replica`] of the [`columns`] of each search key. A query waits until that has
//! every acknowledged write, and then [`select`]s its keys there. Its objects are read by
//! [`gathering`], at the node that caches most of them.

mod cells;
mod columns;
mod filter;
mod gathering;
mod packed;
mod query;
mod replica;
mod select;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use atoll_core::stored::SearchKey;
use atoll_placement::Address;
use atoll_runtime::budget::Budget;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::query::marks;
use self::replica::{Meter, Replica};
use super::Objects;
use super::directories::Change;

/// Columns that did not fit are read again for the first query after this long.
const OVERFLOW_REST: Duration = Duration::from_secs(30);
/// A replica's parts are cut by splits and never joined. With so many more than there are buckets,
/// it is built anew.
const SPARE_PARTS: usize = 48;

pub(crate) struct Search {
    objects: Objects,
    meter: Arc<Meter>,
    /// What the histories of this node's buckets take while there is a search key.
    history_bytes: usize,
    /// Oldest first. One stays until its successor has been built.
    replicas: Mutex<Vec<(Arc<Replica>, AbortOnDropHandle<()>)>>,
    /// Held while the search keys are being changed.
    declaring: Arc<tokio::sync::Mutex<()>>,
}

impl Search {
    pub(crate) fn new(objects: Objects, budget: &Budget) -> Self {
        let (cache, limit_bytes) = (objects.cache.clone(), budget.column_bytes());
        Self {
            objects,
            meter: Arc::new(Meter { cache, used_bytes: Default::default(), limit_bytes }),
            history_bytes: budget.column_history_bytes(),
            replicas: Mutex::default(),
            declaring: Arc::default(),
        }
    }

    /// Starts to have the search keys replaced, unless that is under way. Whoever asks sees whether
    /// it has happened, and asks again.
    pub(crate) fn declare(&self, keys: Vec<SearchKey>) {
        let Ok(turn) = self.declaring.clone().try_lock_owned() else { return };
        let objects = self.objects.clone();
        tokio::spawn(async move {
            if let Err(error) = objects.change(Change::SetSearchKeys(keys), Bytes::new()).await {
                tracing::warn!(%error, "cannot store the search keys");
            }
            drop(turn);
        });
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.meter.used_bytes.load(Ordering::Relaxed)
    }

    /// How many search keys are ready for queries, are being built, and do not fit.
    pub(crate) fn states(&self) -> [usize; 3] {
        let (replicas, mut counts) = (self.replicas.lock(), [0; 3]);
        for (replica, _) in replicas.iter() {
            let state = replica.state.read();
            counts
                [if state.overflowed_at.is_some() { 2 } else { usize::from(!state.is_built()) }] +=
                1;
        }
        counts
    }

    /// Keeps a replica for each search key. Never returns.
    pub(crate) async fn run(&self) {
        let (buckets, timing) = (&self.objects.owner.buckets, self.objects.router.timing);
        loop {
            if buckets.count() == 0 {
                // A query asks for itself, so a failure here only delays a build.
                let _ = timeout(timing.lease, self.objects.rules(&Address::default())).await;
            }
            self.align(false);
            sleep(timing.renewal()).await;
        }
    }

    /// Starts and ends replicas as the rules want. With `retries`, one that did not fit gets
    /// another try in time.
    fn align(&self, retries: bool) {
        let replicas = &mut *self.replicas.lock();
        let rules = self.objects.owner.buckets.rules();
        let max_parts = self.objects.router.tables.current().buckets.len() + SPARE_PARTS;
        let had_any = !replicas.is_empty();
        replicas.retain(|(replica, _)| {
            let has_rested =
                replica.state.read().overflowed_at.map(|at| at.elapsed() > OVERFLOW_REST);
            rules.search_keys.iter().any(|key| key.directory == replica.key.directory)
                && !(retries && has_rested == Some(true))
        });
        for key in &rules.search_keys {
            let is_own = |replica: &Replica| replica.key.directory == key.directory;
            // A successor that did not fit beside its stand-in may fit alone.
            let own = || replicas.iter().map(|(replica, _)| replica).filter(|own| is_own(own));
            if own().skip(1).any(|successor| successor.state.read().overflowed_at.is_some()) {
                replicas.retain(|(other, _)| !is_own(other));
            }
            let newest = replicas.iter().map(|(replica, _)| replica).rfind(|own| is_own(own));
            let newest =
                newest.filter(|own| own.key == *key && own.state.read().part_count() <= max_parts);
            let newest = newest.cloned().unwrap_or_else(|| {
                let replica = Arc::new(Replica::new(key.clone(), self.meter.clone()));
                let (own, objects) = (replica.clone(), self.objects.clone());
                let task = tokio::spawn(async move { own.run(&objects).await });
                replicas.push((replica.clone(), AbortOnDropHandle::new(task)));
                replica
            });
            let needs_stand_in = !newest.state.read().is_built();
            replicas.retain(|(other, _)| {
                !is_own(other)
                    || Arc::ptr_eq(other, &newest)
                    || (needs_stand_in && other.state.read().is_built())
            });
        }
        let [old, new] =
            [had_any, !replicas.is_empty()].map(|any| usize::from(any) * self.history_bytes);
        if old != new {
            self.meter.charge(old, new);
        }
    }
}
