//! Keeps room free in the background, and tells managers which pages have left.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_cache::{HOT_TIME, Release, Victim};
use atoll_placement::NodeId;
use atoll_runtime::Error;
use futures::future::join_all;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use super::loader::Loader;
use super::local_pages::LocalPages;
use crate::clock::now;
use crate::metrics::NodeMetrics;
use crate::router::Router;
use crate::transport::Peers;

/// How much leaves in one round. It is what the smallest node can forward at once.
const ROUND_BYTES: usize = 1 << 20;

/// Gives up this node's pages when it has too many.
pub(crate) struct Evictor {
    pub(super) local: Arc<LocalPages>,
    pub(super) router: Arc<Router>,
    pub(super) peers: Arc<dyn Peers>,
    /// Takes the reports on the pages that this node manages itself.
    pub(super) loader: Arc<Loader>,
    pub(super) metrics: Arc<NodeMetrics>,
}

impl Evictor {
    /// Evicts a round of pages whenever the holder has too many. Never returns.
    pub(super) async fn keep_evicting(&self) {
        loop {
            self.local.untidy.notified().await;
            let mut victims = BTreeMap::<NodeId, Vec<Victim>>::new();
            self.local.change(|holder| {
                victims.extend(holder.overdue_reports().map(|manager| (manager, Vec::new())));
                for (manager, victim) in holder.choose_victims(ROUND_BYTES, now()) {
                    victims.entry(manager).or_default().push(victim);
                }
            });
            join_all(victims.into_iter().map(|(manager, own)| self.give_up(manager, own))).await;
            // A round need not have waited for anything.
            yield_now().await;
        }
    }

    /// Lets the manager save the last copies among the victims, and drops them whether it did or
    /// not.
    async fn give_up(&self, manager: NodeId, victims: Vec<Victim>) {
        let patience = self.router.timing.lease / 2;
        let (report, has_lease) = {
            let mut holder = self.local.holder.lock();
            let (dropped, policy) = (holder.take_unreported(manager), holder.policy());
            (
                Release { leaving: victims.clone(), dropped, policy },
                holder.has_lease_from(manager, now()),
            )
        };
        let mut kept = Vec::new();
        if has_lease && let Ok(Ok(indexes)) = timeout(patience, self.send(manager, report)).await {
            kept = indexes;
        }
        // Only the next manager can save a page whose bucket is moving.
        while self.local.holder.lock().awaits_heir(&victims, patience, now()) {
            sleep(self.router.timing.retry()).await;
        }
        self.local.change(|holder| {
            for (index, Victim { holding, .. }) in victims.iter().enumerate() {
                if kept.binary_search(&index).is_ok() {
                    holder.reprieve(manager, holding);
                } else {
                    holder.evict(manager, holding);
                    self.metrics.cache_evictions.inc();
                }
            }
        });
    }

    async fn send(&self, manager: NodeId, report: Release) -> Result<Vec<usize>, Error> {
        if manager == self.router.node {
            return Ok(self.loader.release(manager, report).await);
        }
        self.peers.to(manager)?.release(report).await
    }

    /// Drops the bequeathed pages that no manager has claimed. Never returns.
    pub(super) async fn keep_aging(&self) {
        loop {
            sleep(HOT_TIME / 2).await;
            self.local.holder.lock().drop_unclaimed(now());
        }
    }
}
