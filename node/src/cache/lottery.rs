//! Draws the node that gets the pool's last copy of a page.

use atoll_placement::NodeId;
use rand::Rng;
use rand::seq::IndexedRandom;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) node: NodeId,
    pub(super) room_bytes: usize,
    /// Whether it is in the page's intention set.
    pub(super) intends: bool,
}

/// Draws among those with room for the page, weighted by their room, and within the intention set
/// if any of it has room. A full node never wins, so forwarding always ends.
pub(super) fn draw(
    mut candidates: Vec<Candidate>,
    page_bytes: usize,
    rng: &mut impl Rng,
) -> Option<NodeId> {
    candidates.retain(|candidate| candidate.room_bytes >= page_bytes);
    if candidates.iter().any(|candidate| candidate.intends) {
        candidates.retain(|candidate| candidate.intends);
    }
    Some(candidates.choose_weighted(rng, |candidate| candidate.room_bytes).ok()?.node)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// The wins of each `(room, intends)` in a thousand draws for a page of 10 bytes.
    fn wins<const N: usize>(nodes: [(usize, bool); N]) -> [u32; N] {
        let candidate =
            |(id, (room_bytes, intends))| Candidate { node: NodeId(id), room_bytes, intends };
        let (mut rng, mut wins) = (StdRng::seed_from_u64(1), [0; N]);
        for _ in 0..1000 {
            if let Some(node) = draw((0..).zip(nodes).map(candidate).collect(), 10, &mut rng) {
                wins[node.0 as usize] += 1;
            }
        }
        wins
    }

    #[test]
    fn chances_follow_free_room() {
        let [small, large, full] = wins([(100, false), (300, false), (9, false)]);
        assert!((200..300).contains(&small) && small + large == 1000 && full == 0, "{small}");
        assert_eq!(wins([(0, true), (9, false)]), [0, 0]);
    }

    #[test]
    fn the_intention_set_comes_first_unless_it_is_full() {
        assert_eq!(wins([(10, true), (900, false)]), [1000, 0]);
        assert_eq!(wins([(9, true), (900, false)]), [0, 1000]);
    }
}
