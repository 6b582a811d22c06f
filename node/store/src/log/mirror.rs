//! The commits of a log that are not on the volume yet, as its keepers are to get them.

use std::collections::VecDeque;

use atoll_core::log::Ticket;
use atoll_core::stored::log_entry;
use atoll_placement::NodeId;

/// One message takes no more commits beyond this size.
const MESSAGE_BYTES: usize = 512 << 10;
/// Keepers get no more while this much is on its way to the volume, which bounds their memory.
const WINDOW_BYTES: usize = 2 << 20;

/// Two other nodes, and the name of this one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keepers {
    /// The keepers.
    pub nodes: [NodeId; 2],
    /// The name of the node whose commits they keep.
    pub name: String,
}

/// The commits up to a ticket that follow those before.
pub struct Unkept {
    /// An encoded `LogEntry` with nothing but those, in the order of the log.
    pub commits: Vec<u8>,
    /// That of the last of them.
    pub ticket: Ticket,
}

pub(super) struct Mirror {
    keepers: Keepers,
    /// What was queued at each ticket.
    unstored: VecDeque<(Ticket, Vec<u8>)>,
    /// How many of those have been sent, and their size.
    sent: usize,
    sent_bytes: usize,
    complete_at_ms: u64,
}

impl Mirror {
    /// All that was acknowledged before `now_ms` must be on the volume.
    pub(super) fn new(keepers: Keepers, now_ms: u64) -> Self {
        Self { keepers, unstored: VecDeque::new(), sent: 0, sent_bytes: 0, complete_at_ms: now_ms }
    }

    pub(super) fn push(&mut self, ticket: Ticket, commits: &[u8]) {
        self.unstored.push_back((ticket, commits.into()));
    }

    pub(super) fn take(&mut self) -> Option<Unkept> {
        let (mut commits, mut last, before_bytes) = (Vec::new(), None, self.sent_bytes);
        while self.sent_bytes < WINDOW_BYTES.min(before_bytes + MESSAGE_BYTES)
            && let Some((ticket, next)) = self.unstored.get(self.sent)
        {
            commits.extend_from_slice(next);
            (last, self.sent, self.sent_bytes) =
                (Some(*ticket), self.sent + 1, self.sent_bytes + next.len());
        }
        last.map(|ticket| Unkept { commits, ticket })
    }

    pub(super) fn mark_stored(&mut self, stored: Ticket) {
        while let Some((_, commits)) = self.unstored.pop_front_if(|next| next.0 <= stored) {
            if self.sent > 0 {
                (self.sent, self.sent_bytes) = (self.sent - 1, self.sent_bytes - commits.len());
            }
        }
    }

    /// What the next entry says. `is_complete` if that takes all commits that wait.
    pub(super) fn describe(&mut self, is_complete: bool, now_ms: u64) -> log_entry::Keepers {
        if is_complete {
            self.complete_at_ms = now_ms;
        }
        log_entry::Keepers {
            nodes: self.keepers.nodes.map(|node| node.0).into(),
            name: self.keepers.name.clone(),
            complete_at_ms: self.complete_at_ms,
            written_at_ms: now_ms,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keepers_get_each_commit_once_in_order_and_within_the_window() {
        let mut mirror =
            Mirror::new(Keepers { nodes: [NodeId(1), NodeId(2)], name: "n".into() }, 0);
        for version in 1..=8 {
            mirror.push(Ticket(version), &vec![0; MESSAGE_BYTES]);
        }
        let sent = |mirror: &mut Mirror| {
            Vec::from_iter(std::iter::from_fn(|| mirror.take()).map(|unkept| unkept.ticket.0))
        };
        assert_eq!(sent(&mut mirror), [1, 2, 3, 4]);
        mirror.mark_stored(Ticket(1));
        assert_eq!(sent(&mut mirror), [5]);
        mirror.mark_stored(Ticket(6));
        assert_eq!(sent(&mut mirror), [7, 8]);
    }
}
