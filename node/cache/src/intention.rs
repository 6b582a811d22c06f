//! A page's intention set: the nodes that read it most.

use atoll_placement::NodeId;

const MAX_NODES: usize = 4;
/// A node with fewer reads is not in the set.
const MIN_USES: u32 = 4;
/// All counts are halved when one passes this, so the set follows a change of habits.
const MAX_USES: u32 = 64;

/// The few nodes that read a page most, each with a count that decays.
#[derive(Default)]
pub struct Intentions(Vec<(NodeId, u32)>);

impl Intentions {
    /// Counts reads. A node that finds no place takes them off the weakest, until that one's is
    /// free.
    pub fn count(&mut self, node: NodeId, uses: u32) {
        if let Some((_, known)) = self.0.iter_mut().find(|(other, _)| *other == node) {
            *known = known.saturating_add(uses);
        } else if self.0.len() < MAX_NODES && uses > 0 {
            self.0.reserve_exact(1);
            self.0.push((node, uses));
        } else if let Some(weakest) = self.0.iter_mut().min_by_key(|(_, uses)| *uses) {
            *weakest = if weakest.1 > uses { (weakest.0, weakest.1 - uses) } else { (node, uses) };
        }
        while self.0.iter().any(|(_, uses)| *uses > MAX_USES) {
            self.0.iter_mut().for_each(|(_, uses)| *uses /= 2);
        }
        self.0.retain(|(_, uses)| *uses > 0);
    }

    /// Takes a node out of the set.
    pub fn forget(&mut self, node: NodeId) {
        self.0.retain(|(other, _)| *other != node);
    }

    /// Whether a node has read the page often enough to be in the set.
    pub fn include(&self, node: NodeId) -> bool {
        self.uses_of(node) >= MIN_USES
    }

    /// Whether a node is in the set, and reads more than all others together.
    pub fn are_led_by(&self, node: NodeId) -> bool {
        self.include(node) && self.uses_of(node) * 2 > self.0.iter().map(|(_, uses)| uses).sum()
    }

    pub(crate) fn know_other_than(&self, node: NodeId) -> bool {
        self.0.iter().any(|(other, _)| *other != node)
    }

    fn uses_of(&self, node: NodeId) -> u32 {
        self.0.iter().find(|(other, _)| *other == node).map_or(0, |(_, uses)| *uses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_set_stays_small_and_follows_whoever_reads_most_of_late() {
        let (mut set, [old, new]) = (Intentions::default(), [NodeId(1), NodeId(2)]);
        set.count(old, u32::MAX);
        (10..110).for_each(|stranger| set.count(NodeId(stranger), 1));
        assert!(set.0.len() == MAX_NODES && set.are_led_by(old) && !set.include(NodeId(109)));

        (0..10).for_each(|_| set.count(new, 10));
        assert!(set.are_led_by(new) && set.include(old) && !set.are_led_by(old));
    }
}
