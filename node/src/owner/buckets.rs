//! The buckets that this node serves right now, and the rules that hold for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_engine::rules::Rules;
use atoll_engine::{HoldId, Waits};
use atoll_placement::{Address, AddressRange, BucketId};
use atoll_runtime::Error;
use atoll_store::{StorageError, Volume};
use prometheus::IntCounter;
use tokio::sync::watch;
use tokio::time::timeout;

use super::directories::DirectoryRequests;
use super::served::Served;
use crate::commit::{Committer, Hold};
use crate::router::Router;

/// How a bucket that this node owns is doing.
#[derive(Clone, Default)]
pub(super) struct Health {
    pub(super) served: Option<Arc<Served>>,
    /// Why it cannot be opened, or why it cannot flush.
    pub(super) fault: Option<StorageError>,
}

pub(crate) struct Buckets {
    pub(super) router: Arc<Router>,
    pub(crate) volume: Volume,
    pub(crate) committer: Arc<Committer>,
    /// Counts the times that a request has needed this node as an owner.
    pub(super) steps: IntCounter,
    health: watch::Sender<BTreeMap<BucketId, Health>>,
    pub(super) directory_requests: DirectoryRequests,
}

impl Buckets {
    pub(crate) fn new(
        router: Arc<Router>,
        volume: Volume,
        committer: Arc<Committer>,
        steps: IntCounter,
        directory_requests: DirectoryRequests,
    ) -> Self {
        Self { router, volume, committer, steps, health: Default::default(), directory_requests }
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.committer.rules()
    }

    /// Whether each directory has a marker. One of an early volume gets it from a survey.
    pub(crate) fn has_all_markers(&self) -> bool {
        self.volume.marks_directories || self.rules().is_surveyed
    }

    /// The rules, once no change to a directory that `matters` may already show elsewhere.
    pub(super) async fn decided_rules(
        &self,
        matters: impl Fn(&[u8]) -> bool,
    ) -> Result<Arc<Rules>, Error> {
        self.wait_for_decision(|waits| waits.holds.await_rules(matters)).await?;
        Ok(self.rules())
    }

    /// The current rules, if this node serves a bucket.
    pub(crate) async fn own_rules(&self) -> Result<Option<Arc<Rules>>, Error> {
        if self.count() == 0 || self.committer.lease.check().is_err() {
            return Ok(None);
        }
        self.decided_rules(|_| true).await.map(Some)
    }

    pub(crate) fn served(&self) -> Vec<Arc<Served>> {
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
    pub(crate) fn have_all_opened(&self) -> bool {
        let (table, health, node) =
            (self.router.tables.current(), self.health.borrow(), self.router.node);
        let has_opened =
            |h: &Health| h.served.is_some() || h.fault.as_ref().is_some_and(|f| !f.is_transient());
        table.buckets.iter().all(|bucket| match bucket.owner {
            Some(owner) if owner == node => health.get(&bucket.id).is_some_and(has_opened),
            owner => owner.is_some() && bucket.targets().all(|target| target != node),
        })
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.health.borrow().values().find_map(|health| Some(health.fault.as_ref()?.to_string()))
    }

    pub(crate) fn count(&self) -> usize {
        self.health.borrow().values().filter(|health| health.served.is_some()).count()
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
        self.committer.lease.check()?;
        match health {
            Health { served: Some(served), fault } => Ok((served, fault)),
            Health { fault: Some(fault), .. } => Err(fault.into()),
            _ => Err(Error::Unavailable(format!("bucket {id} is changing owners"))),
        }
    }

    /// The bucket of an address, if this node may commit to it now.
    pub(super) async fn taking_writes(&self, address: &Address) -> Result<Arc<Served>, Error> {
        match self.serving(address).await? {
            // A bucket that cannot flush would take the buffer from all others.
            (_, Some(fault)) => Err(fault.into()),
            (bucket, None) => Ok(bucket),
        }
    }

    /// Waits for the transactions in a range whose writes may already show elsewhere.
    pub(super) async fn until_decided(&self, range: &AddressRange) -> Result<(), Error> {
        self.wait_for_decision(|waits| waits.await_decisions(range)).await
    }

    /// The same for one key.
    pub(super) async fn until_key_decided(&self, address: &Address) -> Result<(), Error> {
        self.wait_for_decision(|waits| waits.await_decision(address)).await
    }

    async fn wait_for_decision(
        &self,
        ask: impl FnOnce(Waits) -> Option<HoldId>,
    ) -> Result<(), Error> {
        if timeout(self.router.timing.lease, Hold::pass(&self.committer, ask)).await.is_err() {
            self.committer.lease.check()?;
            return Err(Error::Unavailable(
                "a transaction that writes the key is undecided".into(),
            ));
        }
        Ok(())
    }
}
