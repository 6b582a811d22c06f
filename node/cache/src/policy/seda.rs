//! SeDa, of the NASD paper.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::interface::{Candidate, LastCopy, Order, Policy};
use super::n_chance;

/// The paper does not say how many nodes are tried.
const TRIES: usize = 3;

/// N-Chance that drops the page used least often, and tries several nodes before one has to make
/// room.
pub(super) struct SeDa;

impl Policy for SeDa {
    fn order(&self) -> Order {
        Order { spend: |credit| credit / 2, ..n_chance::ORDER }
    }

    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        let tried = candidates.sample(rng, TRIES);
        let best = tried.max_by_key(|c| (c.has_room_for(copy), c.has_duplicates()));
        best.filter(|_| copy.may_displace())
    }
}
