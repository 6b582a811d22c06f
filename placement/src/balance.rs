//! Spreads buckets evenly over nodes.

use std::collections::BTreeMap;

use crate::{NodeId, Table};

impl Table {
    /// Gives every bucket without an owner to one of the `live` members, then plans moves among
    /// them until their shares differ by at most one. Other members neither give nor take.
    pub fn balance(&mut self, live: &[NodeId]) {
        let mut shares: BTreeMap<NodeId, usize> =
            live.iter().filter(|id| self.member(**id).is_some()).map(|id| (*id, 0)).collect();
        for node in self.buckets.iter().filter_map(|bucket| bucket.moving_to.or(bucket.owner)) {
            shares.entry(node).and_modify(|share| *share += 1);
        }

        for bucket in self.buckets.iter_mut().filter(|bucket| bucket.owner.is_none()) {
            let Some((node, share)) = shares.iter_mut().min_by_key(|(_, share)| **share) else {
                return;
            };
            *share += 1;
            bucket.give_to(*node);
        }

        while let Some((source, target)) = most_uneven(&shares) {
            let Some(bucket) =
                self.buckets.iter_mut().find(|b| b.owner == Some(source) && b.moving_to.is_none())
            else {
                // All that the source has is still on its way there. A later call moves it on.
                return;
            };
            bucket.moving_to = Some(target);
            shares.entry(source).and_modify(|share| *share -= 1);
            shares.entry(target).and_modify(|share| *share += 1);
        }
    }
}

fn most_uneven(shares: &BTreeMap<NodeId, usize>) -> Option<(NodeId, NodeId)> {
    let (source, most) = shares.iter().max_by_key(|(_, share)| **share)?;
    let (target, least) = shares.iter().min_by_key(|(_, share)| **share)?;
    (most - least > 1).then_some((*source, *target))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::table::tests::{log_of, member};

    fn ids(table: &Table) -> Vec<NodeId> {
        table.members.iter().map(|member| member.id).collect()
    }

    /// Balances and carries moves out until nothing changes. Returns the number of moves.
    fn settle(table: &mut Table) -> usize {
        table.balance(&ids(table));
        let moving: Vec<_> =
            table.buckets.iter().filter(|b| b.moving_to.is_some()).cloned().collect();
        moving.iter().for_each(|bucket| table.hand_over(bucket.id, bucket.epoch));
        if moving.is_empty() { 0 } else { moving.len() + settle(table) }
    }

    fn shares(table: &Table) -> Vec<usize> {
        let mut shares: Vec<_> =
            ids(table).iter().map(|id| table.buckets_of(*id).count()).collect();
        shares.sort_unstable();
        shares
    }

    #[test]
    fn a_newcomer_gets_its_share_by_the_fewest_moves() {
        let mut table = Table::default();
        (1..=3).for_each(|id| table.admit(member(id)));
        assert_eq!((settle(&mut table), shares(&table)), (0, vec![5, 5, 6]));
        table.admit(member(4));
        assert_eq!((settle(&mut table), shares(&table)), (4, vec![4, 4, 4, 4]));
    }

    #[test]
    fn any_history_of_joins_and_deaths_settles_evenly() {
        for seed in 0..200 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut table = Table::default();
            for id in 0..30 {
                table.admit(member(id));
                if rng.random_bool(0.6) {
                    table.evict(log_of(*ids(&table).choose(&mut rng).unwrap()));
                }
                table.balance(&ids(&table));
            }
            table.admit(member(99));
            settle(&mut table);
            let shares = shares(&table);
            assert_eq!(shares.iter().sum::<usize>(), 16, "seed {seed}");
            assert!(shares[shares.len() - 1] - shares[0] <= 1, "seed {seed}: {shares:?}");
        }
    }
}
