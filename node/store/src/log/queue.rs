//! The bookkeeping of a log: what waits to be appended, and which slots are still needed.

use std::collections::VecDeque;

use atoll_core::log::Ticket;
use atoll_core::stored::log_entry;

use super::mirror::Mirror;

/// An entry takes no more commits beyond this size, which keeps appends far shorter than a lease.
const ENTRY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Queue {
    /// The encoded commits of each of the next entries, with the last ticket among them.
    waiting: VecDeque<(Vec<u8>, Ticket)>,
    issued: Ticket,
    /// Whether anyone waits for what is queued. Otherwise that goes out with whatever comes next.
    pub(super) is_urgent: bool,
    /// The next entry is likely to be as long.
    last_entry_bytes: usize,
    /// Set while the log has keepers.
    pub(super) mirror: Option<Mirror>,
    /// The slots that have commits which are not flushed, each with its last ticket.
    needed: VecDeque<(u64, Ticket)>,
}

/// What goes into one entry.
pub(super) struct Batch {
    pub(super) commits: Vec<u8>,
    pub(super) first_needed_slot: u64,
    pub(super) last_ticket: Ticket,
    pub(super) keepers: Option<log_entry::Keepers>,
}

impl Queue {
    /// Queues commits for one and the same entry, or with none just a place in the order.
    pub(super) fn push(&mut self, commits: &[u8]) -> Ticket {
        self.issued.0 += 1;
        if let Some(mirror) = &mut self.mirror {
            mirror.push(self.issued, commits);
        }
        match self.waiting.back_mut().filter(|(entry, _)| entry.len() < ENTRY_BYTES) {
            Some((entry, last_ticket)) => {
                entry.extend_from_slice(commits);
                *last_ticket = self.issued;
            }
            None => {
                let mut entry = Vec::with_capacity(self.last_entry_bytes + commits.len());
                entry.extend_from_slice(commits);
                self.waiting.push_back((entry, self.issued));
            }
        }
        self.issued
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Changes whenever anything is queued.
    pub(super) fn last_ticket(&self) -> Ticket {
        self.issued
    }

    /// The next entry, which goes into `slot`, into its annex, or into a later slot.
    pub(super) fn take(&mut self, slot: u64, now_ms: u64) -> Batch {
        let (commits, last_ticket) = self.waiting.pop_front().unwrap_or((Vec::new(), self.issued));
        self.last_entry_bytes = commits.len().min(ENTRY_BYTES);
        if !commits.is_empty() {
            self.needed.pop_back_if(|(last_slot, _)| *last_slot == slot);
            self.needed.push_back((slot, last_ticket));
        }
        let is_complete = self.waiting.is_empty();
        self.is_urgent &= !is_complete;
        Batch {
            commits,
            first_needed_slot: self.needed.front().map_or(slot, |(first, _)| *first),
            last_ticket,
            keepers: self.mirror.as_mut().map(|mirror| mirror.describe(is_complete, now_ms)),
        }
    }

    pub(super) fn keep_from(&mut self, oldest: Option<Ticket>) {
        while self.needed.pop_front_if(|(_, last)| oldest.is_none_or(|own| *last < own)).is_some() {
        }
    }
}
