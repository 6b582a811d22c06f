//! Which two nodes keep an owner's commits.

use atoll_placement::{Access, NodeId};

/// What makes a node likely to fail, alone or together with another.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traits {
    pub(crate) access: Access,
    pub(crate) machine: Option<String>,
}

/// Prefers another machine than the owner's, then restricted access, then a third machine. Among
/// equals it takes the next by id, so that each node keeps for about two others.
pub(super) fn choose(
    (owner, own): (NodeId, &Traits),
    others: &[(NodeId, Traits)],
) -> Option<[NodeId; 2]> {
    let share = |a: &Traits, b: &Traits| a.machine.is_some() && a.machine == b.machine;
    let best = |first: Option<&(NodeId, Traits)>| {
        let rest = others.iter().filter(|(id, _)| first.is_none_or(|first| first.0 != *id));
        rest.min_by_key(|(id, traits)| {
            let is_with_first = first.is_some_and(|first| share(traits, &first.1));
            let distance = id.0.wrapping_sub(owner.0);
            (share(traits, own), traits.access == Access::General, is_with_first, distance)
        })
    };
    let first = best(None)?;
    Some([first.0, best(Some(first))?.0])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a node's machine, with `?` for general access. The first is the owner.
    fn chosen(nodes: &str) -> Option<[u64; 2]> {
        let traits = |word: &str| Traits {
            access: if word.ends_with('?') { Access::General } else { Access::Restricted },
            machine: Some(word.trim_end_matches('?').into()),
        };
        let nodes = Vec::from_iter((0..).map(NodeId).zip(nodes.split(' ').map(traits)));
        choose((nodes[0].0, &nodes[0].1), &nodes[1..]).map(|pair| pair.map(|node| node.0))
    }

    #[test]
    fn restricted_nodes_on_other_machines_come_first() {
        assert_eq!(chosen("a a b? c c d"), Some([3, 5]));
        assert_eq!(chosen("a a b? c c"), Some([3, 4]));
        assert_eq!(chosen("a a b? c"), Some([3, 2]));
        assert_eq!(chosen("a a a"), Some([1, 2]));
        assert_eq!(chosen("a b"), None);
    }
}
