//! Spreads buckets evenly over the nodes that want them.

use std::collections::BTreeMap;

use crate::{MoveReason, NodeId, Table};

/// The nodes that may give and take buckets, each with its reason if it wants to own none.
pub type Live = BTreeMap<NodeId, Option<MoveReason>>;

impl Table {
    /// Gives every bucket without an owner to a `live` member, plans moves away from those that
    /// drain, and then among the rest until their shares differ by at most one. Other members
    /// neither give nor take.
    ///
    /// If all drain, those that are not stopping take buckets after all.
    pub fn balance(&mut self, live: &Live) {
        let takers = |wanted: fn(Option<MoveReason>) -> bool| -> BTreeMap<NodeId, usize> {
            let takers =
                live.iter().filter(|(id, why)| wanted(**why) && self.member(**id).is_some());
            takers.map(|(id, _)| (*id, 0)).collect()
        };
        let mut shares = takers(|why| why.is_none());
        let is_last_resort = shares.is_empty();
        if is_last_resort {
            shares = takers(|why| why != Some(MoveReason::Stop));
        }
        for node in self.buckets.iter().filter_map(|bucket| bucket.moving_to.or(bucket.owner)) {
            shares.entry(node).and_modify(|share| *share += 1);
        }

        for bucket in self.buckets.iter_mut().filter(|bucket| bucket.moving_to.is_none()) {
            let giver = bucket.owner.filter(|owner| !shares.contains_key(owner));
            let reason = giver.and_then(|owner| *live.get(&owner)?);
            if bucket.owner.is_some() && reason.is_none() {
                continue;
            }
            let Some((node, share)) = shares.iter_mut().min_by_key(|(_, share)| **share) else {
                return;
            };
            *share += 1;
            match reason {
                Some(reason) => bucket.plan_move(*node, reason),
                None => bucket.give_to(*node),
            }
        }
        if !is_last_resort {
            self.even_out(shares);
        }
    }

    fn even_out(&mut self, mut shares: BTreeMap<NodeId, usize>) {
        while let Some((source, target)) = most_uneven(&shares) {
            let Some(bucket) =
                self.buckets.iter_mut().find(|b| b.owner == Some(source) && b.moving_to.is_none())
            else {
                // All that the source has is still on its way there. A later call moves it on.
                return;
            };
            bucket.plan_move(target, MoveReason::Rebalance);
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

    fn all_open(table: &Table) -> Live {
        ids(table).into_iter().map(|id| (id, None)).collect()
    }

    /// Balances and carries moves out until nothing changes. Returns the number of moves.
    fn settle(table: &mut Table, draining: &[(u64, MoveReason)]) -> usize {
        let mut live = all_open(table);
        live.extend(draining.iter().map(|(id, reason)| (NodeId(*id), Some(*reason))));
        table.balance(&live);
        let moving: Vec<_> =
            table.buckets.iter().filter(|b| b.moving_to.is_some()).cloned().collect();
        moving.iter().for_each(|bucket| table.hand_over(bucket.id, bucket.epoch));
        if moving.is_empty() { 0 } else { moving.len() + settle(table, draining) }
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
        assert_eq!((settle(&mut table, &[]), shares(&table)), (0, vec![5, 5, 6]));
        table.admit(member(4));
        assert_eq!((settle(&mut table, &[]), shares(&table)), (4, vec![4, 4, 4, 4]));
    }

    /// The shares of three even nodes, in order, after some have begun to drain.
    fn shares_after(draining: &[(u64, MoveReason)]) -> Vec<usize> {
        let mut table = Table::default();
        (1..=3).for_each(|id| table.admit(member(id)));
        settle(&mut table, &[]);
        settle(&mut table, draining);
        ids(&table).iter().map(|id| table.share_of(*id)).collect()
    }

    #[test]
    fn a_draining_node_gives_all_its_buckets_to_the_others() {
        assert_eq!(shares_after(&[(2, MoveReason::Drain)]), [8, 0, 8]);
        assert_eq!(shares_after(&[(1, MoveReason::Stop), (3, MoveReason::Roll)]), [0, 16, 0]);
    }

    #[test]
    fn a_drained_node_is_the_last_resort_and_a_stopping_one_is_none() {
        use MoveReason::{Drain, Stop};
        assert_eq!(shares_after(&[(1, Stop), (2, Drain), (3, Stop)]), [0, 16, 0]);
        assert_eq!(shares_after(&[(1, Drain), (2, Drain), (3, Drain)]), [6, 5, 5]);
        assert_eq!(shares_after(&[(1, Stop), (2, Stop), (3, Stop)]), [6, 5, 5]);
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
                table.balance(&all_open(&table));
            }
            table.admit(member(99));
            settle(&mut table, &[]);
            let shares = shares(&table);
            assert_eq!(shares.iter().sum::<usize>(), 16, "seed {seed}");
            assert!(shares[shares.len() - 1] - shares[0] <= 1, "seed {seed}: {shares:?}");
        }
    }
}
