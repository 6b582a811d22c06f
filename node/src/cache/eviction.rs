//! Keeps room free in the background, and tells managers which pages have left.

use std::collections::BTreeMap;

use atoll_api::Eviction;
use atoll_placement::NodeId;
use atoll_runtime::Error;
use futures::future::join_all;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use super::ghosts::Ghosts;
use super::{Cache, Release, Victim};

/// How much leaves in one round. It is what the smallest node can forward at once.
const ROUND_BYTES: usize = 1 << 20;

impl Cache {
    pub(crate) fn eviction(&self) -> Eviction {
        self.local.holder.lock().eviction()
    }

    pub(crate) fn set_eviction(&self, eviction: Eviction) {
        let state = &mut *self.manager.state.lock();
        self.local.holder.lock().set_eviction(eviction);
        // Under a policy with no trial, nothing would ever replace them.
        state.ghosts = Ghosts::default();
        self.manager.account_for(state);
    }

    /// Never returns.
    pub(super) async fn keep_evicting(&self) {
        loop {
            self.local.untidy.notified().await;
            let mut victims = BTreeMap::<NodeId, Vec<Victim>>::new();
            self.local.change(|holder| {
                victims.extend(holder.overdue_reports().map(|manager| (manager, Vec::new())));
                for (manager, victim) in holder.choose_victims(ROUND_BYTES) {
                    victims.entry(manager).or_default().push(victim);
                }
            });
            join_all(victims.into_iter().map(|(manager, own)| self.give_up(manager, own))).await;
            // A round need not have waited for anything.
            yield_now().await;
        }
    }

    /// Lets the manager save the last copies among the victims, and drops them whether it did or not.
    async fn give_up(&self, manager: NodeId, victims: Vec<Victim>) {
        let patience = self.router.timing.lease / 2;
        let (report, has_lease) = {
            let mut holder = self.local.holder.lock();
            let (dropped, eviction) = (holder.take_unreported(manager), holder.eviction());
            (
                Release { leaving: victims.clone(), dropped, eviction },
                holder.has_lease_from(manager),
            )
        };
        let mut kept = Vec::new();
        if has_lease && let Ok(Ok(indexes)) = timeout(patience, self.send(manager, report)).await {
            kept = indexes;
        }
        // Only the next manager can save a page whose bucket is moving.
        while self.local.holder.lock().awaits_heir(&victims, patience) {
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
            return Ok(self.manager.release(manager, report).await);
        }
        self.manager.peers.to(manager)?.release(report).await
    }
}
