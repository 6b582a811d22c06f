//! The bookkeeping of a log: what waits to be appended, and which slots are still needed.

use std::collections::{HashMap, VecDeque};

use atoll_core::stored::log_entry;
use atoll_placement::BucketId;

use super::mirror::Mirror;
use super::{Commit, Ticket};

/// An entry takes no more commits beyond this size, which keeps appends far shorter than a lease.
const ENTRY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Vec<Commit>>,
    issued: Ticket,
    taken: Ticket,
    /// Set while the log has keepers.
    pub(super) mirror: Option<Mirror>,
    /// For each bucket, the slots with commits that are not installed, and their last versions.
    uninstalled: HashMap<BucketId, VecDeque<(u64, u64)>>,
}

/// What goes into one slot.
pub(super) struct Batch {
    pub(super) commits: Vec<Commit>,
    pub(super) weight_bytes: usize,
    pub(super) first_needed_slot: u64,
    pub(super) last_ticket: Ticket,
    pub(super) keepers: Option<log_entry::Keepers>,
}

impl Queue {
    /// Queues commits for one and the same slot, or with none just a place in the order.
    pub(super) fn push(&mut self, commits: Vec<Commit>) -> Ticket {
        self.issued.0 += 1;
        if let Some(mirror) = &mut self.mirror {
            mirror.push(self.issued, &commits);
        }
        self.waiting.push_back(commits);
        self.issued
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Changes whenever anything is queued.
    pub(super) fn last_ticket(&self) -> Ticket {
        self.issued
    }

    pub(super) fn take(&mut self, slot: u64, now_ms: u64) -> Batch {
        let (mut commits, mut weight_bytes) = (Vec::new(), 0);
        while weight_bytes < ENTRY_BYTES
            && let Some(next) = self.waiting.pop_front()
        {
            self.taken.0 += 1;
            for commit in next {
                let slots = self.uninstalled.entry(commit.bucket).or_default();
                slots.pop_back_if(|(last_slot, _)| *last_slot == slot);
                slots.push_back((slot, commit.version));
                weight_bytes += commit.weight_bytes();
                commits.push(commit);
            }
        }
        let oldest = self.uninstalled.values().filter_map(|slots| Some(slots.front()?.0)).min();
        let is_complete = self.waiting.is_empty();
        Batch {
            commits,
            weight_bytes,
            first_needed_slot: oldest.unwrap_or(slot),
            last_ticket: self.taken,
            keepers: self.mirror.as_mut().map(|mirror| mirror.describe(is_complete, now_ms)),
        }
    }

    pub(super) fn mark_installed(&mut self, bucket: BucketId, through_version: u64) {
        if let Some(slots) = self.uninstalled.get_mut(&bucket) {
            while slots.pop_front_if(|(_, version)| *version <= through_version).is_some() {}
            if slots.is_empty() {
                self.uninstalled.remove(&bucket);
            }
        }
    }
}
