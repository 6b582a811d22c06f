//! The queues of a holder's tiers, whose fronts are the pages that leave next.

use std::time::Instant;

use super::pages::Pages;
use super::queue::{Queue, Ticket};
use super::usage::Usage;
use crate::offer::Lot;
use crate::policy::Order;
use crate::standing::Tier;

#[derive(Default)]
pub(super) struct Queues {
    pub(super) tiers: [Queue; Tier::ALL.len()],
    /// How much of the excess is due to forwarded pages.
    pub(super) displacing_bytes: usize,
    pub(super) sample: Option<(Instant, Vec<Lot>)>,
}

/// What a look at the front of a queue has found.
pub(super) enum Front {
    /// A ticket that was void or had credit, and is there no more.
    Moved,
    /// A page with no credit, or none at all.
    Candidate(Option<(Ticket, Usage)>),
}

impl Queues {
    pub(super) fn push(&mut self, tier: Tier, ticket: Ticket, pages: &Pages) {
        let queue = &mut self.tiers[tier as usize];
        queue.push(ticket);
        queue.scrub(pages.waiting_in(tier).pages, |ticket| pages.usage(ticket, tier).is_some());
    }

    pub(super) fn advance(&mut self, tier: Tier, pages: &mut Pages, order: Order) -> Front {
        let Some(ticket) = self.tiers[tier as usize].front() else { return Front::Candidate(None) };
        if let Some(usage) = pages.usage(ticket, tier) {
            let (next, credit) = match (tier, usage.credit) {
                (Tier::Trial, 1..) => (Tier::Proven, 0),
                (Tier::Proven | Tier::Duplicate, credit @ 1..) => (tier, (order.spend)(credit)),
                _ => return Front::Candidate(Some((ticket, usage))),
            };
            pages.restate(ticket, |usage| (usage.tier, usage.credit) = (next, credit));
            self.tiers[next as usize].push(ticket);
        }
        self.tiers[tier as usize].pop();
        Front::Moved
    }
}
