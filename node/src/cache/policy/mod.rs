//! The eviction policies: which page a holder gives up, and where a last copy goes.

mod lottery;
mod n_chance;
mod plain;
mod seda;

use atoll_api::Eviction;
use atoll_placement::NodeId;
use rand::rngs::SmallRng;

use super::{Offer, Standing, Tier};

/// How often a page may displace another before it is used again.
const CHANCES: u8 = 2;
/// No page is forwarded more often than this before it is used again.
const MAX_HOPS: u8 = 3;

pub(super) trait Policy: Sync {
    fn order(&self) -> Order {
        Order::RECENCY
    }

    /// Whether a primary moves to the node that makes most of the page's reads.
    fn gathers(&self) -> bool {
        false
    }

    /// Picks the node that gets the pool's last copy of a page, if any does.
    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>>;
}

pub(super) fn of(eviction: Eviction) -> &'static dyn Policy {
    match eviction {
        Eviction::Lottery => &lottery::Lottery,
        Eviction::NChance => &n_chance::NChance,
        Eviction::NChanceDist => &n_chance::NChanceDist,
        Eviction::SeDa => &seda::SeDa,
        Eviction::Random => &plain::Random,
        Eviction::None => &plain::NoForwarding,
    }
}

/// Asks a policy, within the two rules that make forwarding end: a page makes few hops, and one
/// that was displaced displaces no other.
pub(super) fn choose(
    policy: &dyn Policy,
    copy: &LastCopy,
    mut candidates: Vec<Candidate>,
    rng: &mut SmallRng,
) -> Option<NodeId> {
    if copy.standing.hops >= MAX_HOPS {
        return None;
    }
    candidates.retain(|candidate| !copy.is_displaced || candidate.has_room_for(copy));
    policy.forward_to(copy, &candidates, rng).map(|winner| winner.node)
}

/// The order in which a holder's pages leave. Each tier is a queue, and each read earns a page
/// a credit. At the front, a page with credit goes to the back, and one without is a victim.
#[derive(Clone, Copy)]
pub(super) struct Order {
    /// The share of a full cache that is on trial. With none, every page counts as proven.
    pub(super) trial_percent: usize,
    /// A duplicate leaves before a primary, unless it was used this many times more recently.
    pub(super) duplicate_aging: u32,
    /// The credit that a page has left after a turn at the front.
    pub(super) spend: fn(u8) -> u8,
    /// Whether a forwarded page displaces any duplicate before a primary.
    pub(super) displaces_duplicates: bool,
}

impl Order {
    /// CLOCK, which comes close to LRU and needs no lock on a list for a hit.
    const RECENCY: Self =
        Self { trial_percent: 0, duplicate_aging: 1, spend: |_| 0, displaces_duplicates: false };
}

/// A page that needs a new holder.
#[derive(Clone, Copy)]
pub(super) struct LastCopy {
    pub(super) standing: Standing,
    pub(super) bytes: usize,
    pub(super) is_displaced: bool,
}

impl LastCopy {
    fn may_displace(&self) -> bool {
        !self.is_displaced && self.standing.hops < CHANCES
    }
}

pub(super) struct Candidate<'a> {
    pub(super) node: NodeId,
    pub(super) offer: &'a Offer,
    /// Whether it is in the page's intention set.
    pub(super) intends: bool,
}

impl Candidate<'_> {
    fn has_room_for(&self, copy: &LastCopy) -> bool {
        self.offer.free_bytes >= copy.bytes
    }

    fn has_duplicates(&self) -> bool {
        self.offer.bytes_where(|lot| lot.tier == Tier::Duplicate) > 0
    }
}

#[cfg(test)]
mod tests;
