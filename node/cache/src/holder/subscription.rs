//! A holder's lease from one manager, and what it has lately heard from that one.

use std::collections::VecDeque;

use crate::lease::LeaseView;
use crate::messages::{Grant, Notice, Position};

/// How many notices are remembered for grants that are still on their way.
pub(super) const HISTORY: usize = 512;

pub(super) struct Subscription {
    pub(super) lease: LeaseView,
    /// The latest notices and drops, which a grant from before them must not undo.
    history: VecDeque<(Position, Notice)>,
    /// A grant up to here is too old to be checked against the history.
    horizon: Position,
}

impl Subscription {
    pub(super) fn new(lease: LeaseView) -> Self {
        Self { lease, history: VecDeque::new(), horizon: Position::default() }
    }

    pub(super) fn remember(&mut self, position: Position, notice: Notice) {
        if self.history.len() == HISTORY
            && let Some((forgotten, _)) = self.history.pop_front()
        {
            self.horizon = self.horizon.max(forgotten);
        }
        self.history.push_back((position, notice));
    }

    /// Brings a granted page up to date. Returns false if it may not be kept.
    pub(super) fn catch_up(&self, grant: &mut Grant) -> bool {
        for (_, notice) in self.history.iter().filter(|(position, _)| *position >= grant.position) {
            match notice {
                Notice::Changed { page, key } if *page == grant.page.id => grant.page.forget(key),
                Notice::Recall(page) if *page == grant.page.id => return false,
                Notice::RecallRange(range) | Notice::Bequeath { range, .. }
                    if range.contains(&grant.page.id.address) =>
                {
                    return false;
                }
                _ => {}
            }
        }
        grant.position > self.horizon && grant.page.is_useful()
    }
}
