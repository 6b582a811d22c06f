//! The eviction policies: which page a holder gives up, and where a last copy goes.

mod interface;
mod lottery;
mod n_chance;
mod plain;
mod seda;

use atoll_placement::NodeId;
use rand::rngs::SmallRng;

pub use self::interface::{Candidate, LastCopy, Order, Policy};

/// No page is forwarded more often than this before it is used again.
const MAX_HOPS: u8 = 3;

/// Names a policy. `docs/caching.md` compares them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyKind {
    /// S3-FIFO on each node, and a lottery for the last copies.
    #[default]
    Lottery,
    /// Forwards to any node.
    NChance,
    /// Forwards to a node with room or duplicates, if there is one.
    NChanceDist,
    /// Keeps what is used most often, and tries three nodes for room.
    SeDa,
    /// Forwards to any node, if that one has room.
    Random,
    /// Forwards nothing.
    None,
}

/// The policy of a kind.
pub fn of(kind: PolicyKind) -> &'static dyn Policy {
    match kind {
        PolicyKind::Lottery => &lottery::Lottery,
        PolicyKind::NChance => &n_chance::NChance,
        PolicyKind::NChanceDist => &n_chance::NChanceDist,
        PolicyKind::SeDa => &seda::SeDa,
        PolicyKind::Random => &plain::Random,
        PolicyKind::None => &plain::NoForwarding,
    }
}

/// Asks a policy, within the two rules that make forwarding end: a page makes few hops, and one
/// that was displaced displaces no other.
pub fn choose(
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

#[cfg(test)]
mod tests;
