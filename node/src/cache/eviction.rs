//! Keeps room free in the background, and tells managers which pages have left.

use std::collections::BTreeMap;

use atoll_placement::NodeId;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Cache, Holding};
use crate::error::Error;

/// How much leaves in one round. It is what the smallest node can forward at once.
const ROUND_BYTES: usize = 1 << 20;
/// Keeps a report of the longest keys within one message.
const DROPS_PER_REPORT: usize = 1024;

#[derive(Default)]
struct Report {
    leaving: Vec<Holding>,
    dropped: Vec<Holding>,
}

impl Cache {
    /// Never returns.
    pub(super) async fn keep_evicting(&self) {
        loop {
            self.local.untidy.notified().await;
            let mut reports = BTreeMap::<NodeId, Report>::new();
            {
                let mut holder = self.local.holder.lock();
                for (manager, holding) in holder.choose_victims(ROUND_BYTES) {
                    reports.entry(manager).or_default().leaving.push(holding);
                }
                for (manager, holding) in holder.take_unreported() {
                    reports.entry(manager).or_default().dropped.push(holding);
                }
            }
            join_all(reports.into_iter().map(|(manager, report)| self.give_up(manager, report)))
                .await;
        }
    }

    /// Lets the manager save the last copies among the victims, and drops them whether it did or not.
    async fn give_up(&self, manager: NodeId, report: Report) {
        let patience = self.router.timing.lease / 2;
        if self.local.holder.lock().has_lease_from(manager) {
            let _ = timeout(patience, self.send(manager, &report)).await;
        }
        // Only the next manager can save a page whose bucket is moving.
        while self.local.holder.lock().awaits_heir(&report.leaving, patience) {
            sleep(self.router.timing.retry()).await;
        }
        self.metrics.cache_evictions.inc_by(report.leaving.len() as u64);
        self.local.change(|holder| {
            report.leaving.iter().for_each(|victim| holder.evict(manager, victim))
        });
    }

    async fn send(&self, manager: NodeId, report: &Report) -> Result<(), Error> {
        let (mut leaving, mut batches) =
            (report.leaving.clone(), report.dropped.chunks(DROPS_PER_REPORT));
        while !leaving.is_empty() || batches.len() > 0 {
            let (leaving, dropped) =
                (std::mem::take(&mut leaving), batches.next().unwrap_or_default().to_vec());
            if manager == self.router.node {
                self.manager.release(manager, leaving, dropped).await;
            } else {
                self.router.peer(manager)?.release(leaving, dropped).await?;
            }
        }
        Ok(())
    }
}
