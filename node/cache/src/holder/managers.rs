//! What a holder has from its managers, and owes them.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use atoll_placement::NodeId;

use super::held::Label;
use super::subscription::Subscription;
use crate::messages::{Holding, Notice};
use crate::page::Item;

/// Drops beyond this many go unreported. That costs a wasted message later, and no correctness.
const MAX_UNREPORTED: usize = 4096;
/// Keeps a report of the longest keys within one message.
const DROPS_PER_REPORT: usize = 1024;

#[derive(Default)]
pub(super) struct Managers {
    pub(super) subscriptions: HashMap<NodeId, Subscription>,
    /// They go with the next call to their manager.
    unreported: BTreeMap<NodeId, Vec<Holding>>,
    unreported_count: usize,
}

impl Managers {
    pub(super) fn has_lease_from(&self, manager: NodeId, now: Instant) -> bool {
        self.subscriptions
            .get(&manager)
            .is_some_and(|subscription| subscription.lease.is_valid(now))
    }

    pub(super) fn may_answer(&self, label: &Label, now: Instant) -> bool {
        label.bequeathed.is_none() && self.has_lease_from(label.manager, now)
    }

    pub(super) fn forget(&mut self, manager: NodeId) {
        self.subscriptions.remove(&manager);
        self.unreported_count -= self.unreported.remove(&manager).map_or(0, |drops| drops.len());
    }

    pub(super) fn record_drop(&mut self, page: Item, label: Label) {
        let Label { manager, granted, bequeathed: None, .. } = label else { return };
        let Some(subscription) = self.subscriptions.get_mut(&manager) else { return };
        // Once the manager hears of this, it sends no more notices for the page. An earlier grant
        // of it that is still on its way must then be refused.
        subscription.remember(granted, Notice::Recall(page.clone()));
        if self.unreported_count < MAX_UNREPORTED {
            self.unreported.entry(manager).or_default().push(label.report(page));
            self.unreported_count += 1;
        }
    }

    /// As many of the drops that a manager has not heard of as fit one call.
    pub(super) fn take_unreported(&mut self, manager: NodeId) -> Vec<Holding> {
        let mut drops = self.unreported.remove(&manager).unwrap_or_default();
        if drops.len() > DROPS_PER_REPORT {
            self.unreported.insert(manager, drops.split_off(DROPS_PER_REPORT));
        }
        self.unreported_count -= drops.len();
        drops
    }

    /// The managers whose drops cannot wait for another call: `own`, or all if there are many.
    pub(super) fn overdue(&self, own: NodeId) -> impl Iterator<Item = NodeId> {
        let are_many = self.unreported_count > DROPS_PER_REPORT;
        let managers = if are_many { NodeId(0)..=NodeId(u64::MAX) } else { own..=own };
        self.unreported.range(managers).map(|(manager, _)| *manager)
    }
}
