//! What a policy decides, and what it is told for that.

use atoll_placement::NodeId;
use rand::rngs::SmallRng;

use crate::offer::Offer;
use crate::standing::{Standing, Tier};

/// How often a page may displace another before it is used again.
pub(crate) const CHANCES: u8 = 2;

/// Decides which pages leave a holder first, and where a last copy goes.
pub trait Policy: Sync {
    /// The order in which a holder's pages leave.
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

/// The order in which a holder's pages leave. Each tier is a queue, and each read earns a page
/// a credit. At the front, a page with credit goes to the back, and one without is a victim.
#[derive(Clone, Copy)]
pub struct Order {
    /// The share of a full cache that is on trial. With none, every page counts as proven.
    pub(crate) trial_percent: usize,
    /// A duplicate leaves before a primary, unless it was used this many times more recently.
    pub duplicate_aging: u32,
    /// The credit that a page has left after a turn at the front.
    pub spend: fn(u8) -> u8,
    /// Whether a forwarded page displaces any duplicate before a primary.
    pub(crate) displaces_duplicates: bool,
}

impl Order {
    /// CLOCK, which comes close to LRU and needs no lock on a list for a hit.
    pub(crate) const RECENCY: Self =
        Self { trial_percent: 0, duplicate_aging: 1, spend: |_| 0, displaces_duplicates: false };
}

/// A page that needs a new holder.
#[derive(Clone, Copy)]
pub struct LastCopy {
    /// How much it is worth keeping.
    pub standing: Standing,
    /// What it takes of a cache.
    pub bytes: usize,
    /// Whether it leaves to make room for another forwarded page.
    pub is_displaced: bool,
}

impl LastCopy {
    pub(crate) fn may_displace(&self) -> bool {
        !self.is_displaced && self.standing.hops < CHANCES
    }
}

/// A node that could take a last copy.
pub struct Candidate<'a> {
    /// Which node it is.
    pub node: NodeId,
    /// What it could give up for the page.
    pub offer: &'a Offer,
    /// Whether it is in the page's intention set.
    pub intends: bool,
}

impl Candidate<'_> {
    pub(crate) fn has_room_for(&self, copy: &LastCopy) -> bool {
        self.offer.free_bytes >= copy.bytes
    }

    pub(crate) fn has_duplicates(&self) -> bool {
        self.offer.bytes_where(|lot| lot.tier == Tier::Duplicate) > 0
    }
}
