//! This node's replicas: one for each search key, and for a while the one that it replaces.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use atoll_api::quantity::ByteSize;
use atoll_core::stored::SearchKey;
use atoll_placement::{Address, Escape};
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::replica::{Meter, Replica, Sources};
use crate::cache::Cache;
use crate::objects::directories::{Change, Directories, Examiner};
use crate::owner::Buckets;

/// Columns that did not fit are read again for the first query after this long.
const OVERFLOW_REST: Duration = Duration::from_secs(30);
/// A replica's parts are cut by splits and never joined. With so many more than there are buckets,
/// it is built anew.
const SPARE_PARTS: usize = 48;

pub(crate) struct Replicas {
    sources: Arc<Sources>,
    buckets: Arc<Buckets>,
    examiner: Arc<Examiner>,
    directories: Arc<Directories>,
    meter: Arc<Meter>,
    /// What the histories of this node's buckets take while there is a search key.
    history_bytes: usize,
    /// Oldest first. One stays until its successor has been built.
    replicas: Mutex<Vec<(Arc<Replica>, AbortOnDropHandle<()>)>>,
    /// Held while the search keys are being changed.
    declaring: Arc<tokio::sync::Mutex<()>>,
}

impl Replicas {
    pub(crate) fn new(
        sources: Sources,
        cache: Arc<Cache>,
        buckets: Arc<Buckets>,
        examiner: Arc<Examiner>,
        directories: Arc<Directories>,
        budget: &Budget,
    ) -> Self {
        let limit_bytes = budget.column_bytes();
        Self {
            sources: Arc::new(sources),
            buckets,
            examiner,
            directories,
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
        let directories = self.directories.clone();
        tokio::spawn(async move {
            if let Err(error) = directories.change_as_root(Change::SetSearchKeys(keys)).await {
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
        let (buckets, timing) = (&self.buckets, self.sources.router.timing);
        loop {
            if buckets.count() == 0 {
                // A query asks for itself, so a failure here only delays a build.
                let _ = timeout(timing.lease, self.examiner.rules(&Address::default())).await;
            }
            self.align(false);
            sleep(timing.renewal()).await;
        }
    }

    /// Starts and ends replicas as the rules want. With `retries`, one that did not fit gets
    /// another try in time.
    fn align(&self, retries: bool) {
        let replicas = &mut *self.replicas.lock();
        let rules = self.buckets.rules();
        let max_parts = self.sources.router.tables.current().buckets.len() + SPARE_PARTS;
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
                let (own, sources) = (replica.clone(), self.sources.clone());
                let task = tokio::spawn(async move { own.run(&sources).await });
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

    /// The replica with these columns that can answer soonest.
    pub(super) fn replica_for(&self, needed: &SearchKey) -> Result<Arc<Replica>, Error> {
        self.align(true);
        let replicas = self.replicas.lock();
        let able = replicas.iter().map(|(replica, _)| replica).filter(|r| r.key.includes(needed));
        let best = able.max_by_key(|replica| replica.state.read().is_built());
        best.cloned().ok_or_else(|| Error::Unavailable("the search keys are changing".into()))
    }

    /// The error for a query whose replica did not fit.
    pub(super) fn overflow(&self, replica: &Replica) -> Error {
        self.align(false);
        if self.replicas.lock().iter().all(|(own, _)| !std::ptr::eq(&**own, replica)) {
            return Error::Unavailable("the columns are being read again".into());
        }
        let key = &replica.key;
        let (directory, limit) = (key.directory.escaped(), ByteSize(self.meter.limit_bytes as u64));
        Error::Invalid(format!(
            "the columns of `{directory}` do not fit the {limit} that this node has for all search \
             keys, which is half of its cache; raise cacheSize, or declare fewer"
        ))
    }
}
