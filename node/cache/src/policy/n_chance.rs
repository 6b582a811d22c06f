//! N-Chance forwarding, and the NASD paper's variant of it.

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::interface::{Candidate, LastCopy, Order, Policy};

pub(super) const ORDER: Order = Order { displaces_duplicates: true, ..Order::RECENCY };

/// Forwards to any node, which drops a duplicate for it, or else its oldest page.
pub(super) struct NChance;

impl Policy for NChance {
    fn order(&self) -> Order {
        ORDER
    }

    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        candidates.choose(rng).filter(|_| copy.may_displace())
    }
}

/// Like [`NChance`], but the manager first looks for a node with room, or with a duplicate to drop.
pub(super) struct NChanceDist;

impl Policy for NChanceDist {
    fn order(&self) -> Order {
        ORDER
    }

    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        let losing_nothing =
            candidates.iter().filter(|c| c.has_room_for(copy) || c.has_duplicates());
        losing_nothing
            .choose(rng)
            .or_else(|| candidates.choose(rng))
            .filter(|_| copy.may_displace())
    }
}
