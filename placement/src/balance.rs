//! Finds owners for whole buckets: those that have none, those of nodes that drain, and a first
//! share for a newcomer. Shares are not kept even after that. The [`crate::Planner`] moves load.

use std::collections::BTreeMap;

use crate::{Access, Bucket, Change, Load, MoveReason, NodeId};

/// The nodes that may give and take buckets.
pub type Live = BTreeMap<NodeId, Stance>;

/// What a node is willing and able to own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stance {
    /// Why it wants to own nothing, if so.
    pub draining: Option<MoveReason>,
    /// Whether it is preferred.
    pub access: Access,
    /// Whether it waits for a plan, instead of taking a share when it has none.
    pub starts_idle: bool,
    /// What it can take before it passes its safe level.
    pub room: Load,
}

impl Default for Stance {
    fn default() -> Self {
        Self {
            draining: None,
            access: Access::Restricted,
            starts_idle: false,
            room: Load::UNLIMITED,
        }
    }
}

impl Stance {
    /// Whether it is given a share of the buckets whenever it has none.
    pub fn wants_share(&self) -> bool {
        self.access == Access::Restricted && !self.starts_idle
    }
}

/// A node that takes buckets, as it will be once all planned moves are done.
struct Taker {
    node: NodeId,
    stance: Stance,
    buckets: usize,
}

impl Taker {
    fn is_new(&self) -> bool {
        // A node that its own clients keep busy gets no share: the planner would move it away again.
        self.buckets == 0 && self.stance.wants_share() && self.stance.room.cpu_cores >= 0.0
    }
}

/// One pass over a table's buckets.
pub(crate) struct Balancer<'a> {
    pub(crate) buckets: &'a mut [Bucket],
    /// The load of each of `buckets`.
    pub(crate) loads: Vec<Load>,
    pub(crate) members: Vec<NodeId>,
    pub(crate) live: &'a Live,
}

impl Balancer<'_> {
    pub(crate) fn run(mut self) {
        let mut takers = self.takers(|why| why.is_none());
        let is_last_resort = takers.is_empty();
        if is_last_resort {
            takers = self.takers(|why| why != Some(MoveReason::Stop));
        }
        // Chosen first, since a few buckets without an owner are not yet a share.
        let newcomers = Vec::from_iter((0..takers.len()).filter(|index| takers[*index].is_new()));
        for index in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            let giver =
                bucket.owner.filter(|owner| takers.iter().all(|taker| taker.node != *owner));
            let reason = giver.and_then(|owner| self.live.get(&owner)?.draining);
            if bucket.targets().next().is_some() || (bucket.owner.is_some() && reason.is_none()) {
                continue;
            }
            let Some(node) = take(&mut takers, self.loads[index]) else { break };
            match reason {
                Some(reason) => self.buckets[index].plan(Change::Move(node), reason),
                None => self.buckets[index].give_to(node),
            }
        }
        if !is_last_resort {
            self.give_first_shares(takers, newcomers);
        }
    }

    fn takers(&self, wanted: fn(Option<MoveReason>) -> bool) -> Vec<Taker> {
        let willing = self.members.iter().filter_map(|id| self.live.get_key_value(id));
        let taker = |(&node, &stance)| (node, Taker { node, stance, buckets: 0 });
        let mut takers =
            BTreeMap::from_iter(willing.filter(|(_, s)| wanted(s.draining)).map(taker));
        for (bucket, &load) in self.buckets.iter().zip(&self.loads) {
            let stays = bucket.owner.filter(|_| bucket.moving_to().is_none());
            for node in bucket.targets().chain(stays) {
                takers.entry(node).and_modify(|taker| taker.buckets += 1);
            }
            if let Some(Taker { stance, .. }) =
                bucket.moving_to().and_then(|node| takers.get_mut(&node))
            {
                stance.room = stance.room - load;
            }
        }
        takers.into_values().collect()
    }

    /// A newcomer takes from whoever has the most buckets, until that is at most one more, or it has
    /// no room.
    fn give_first_shares(&mut self, mut takers: Vec<Taker>, mut newcomers: Vec<usize>) {
        while let Some(poorest) =
            newcomers.iter().copied().min_by_key(|index| takers[*index].buckets)
            && let Some(richest) = (0..takers.len()).max_by_key(|index| takers[*index].buckets)
            && takers[richest].buckets > takers[poorest].buckets + 1
        {
            let (source, target) = (takers[richest].node, takers[poorest].node);
            let find = |is_it: &dyn Fn(&Bucket) -> bool| {
                let room = takers[poorest].stance.room;
                let mut buckets = self.buckets.iter().zip(&self.loads);
                buckets.position(|(bucket, load)| is_it(bucket) && load.fits(room))
            };
            // One that is still on its way to the source is sent on at no cost.
            let on_its_way = find(&|bucket| bucket.moving_to() == Some(source));
            let staying = || find(&|b| b.owner == Some(source) && b.targets().next().is_none());
            let Some(index) = on_its_way.or_else(staying) else {
                newcomers.retain(|newcomer| *newcomer != poorest);
                continue;
            };
            takers[poorest].stance.room = takers[poorest].stance.room - self.loads[index];
            match &mut self.buckets[index] {
                bucket if bucket.owner == Some(target) => bucket.cancel(),
                bucket => bucket.plan(Change::Move(target), MoveReason::Rebalance),
            }
            takers[richest].buckets -= 1;
            takers[poorest].buckets += 1;
        }
    }
}

/// Of the nodes with room for a bucket, a restricted-access one with the fewest buckets takes it.
/// If none has room, the one that lacks the least memory does.
fn take(takers: &mut [Taker], load: Load) -> Option<NodeId> {
    let taker = takers.iter_mut().min_by_key(|Taker { stance, buckets, .. }| {
        match load.fits(stance.room) {
            true => Ok((stance.access, *buckets)),
            false => Err(-stance.room.memory_bytes as i64),
        }
    })?;
    (taker.buckets, taker.stance.room) = (taker.buckets + 1, taker.stance.room - load);
    Some(taker.node)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::table::tests::{log_of, member, owned_by_one_of};
    use crate::{Loads, Table};

    fn ids(table: &Table) -> Vec<NodeId> {
        table.members.iter().map(|member| member.id).collect()
    }

    fn all_open(table: &Table) -> Live {
        ids(table).into_iter().map(|id| (id, Stance::default())).collect()
    }

    /// Balances and carries moves out until nothing changes. Returns the number of moves.
    fn settle(table: &mut Table, draining: &[(u64, MoveReason)]) -> usize {
        let mut live = all_open(table);
        let stance = |reason| Stance { draining: Some(reason), ..Stance::default() };
        live.extend(draining.iter().map(|(id, reason)| (NodeId(*id), stance(*reason))));
        table.balance(&live, &Loads::default());
        let moves = table.buckets.iter().filter(|bucket| bucket.change.is_some()).count();
        table.carry_out_changes();
        if moves == 0 { 0 } else { moves + settle(table, draining) }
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

    #[test]
    fn a_newcomer_that_inherits_a_few_buckets_still_gets_its_share() {
        let mut table = Table::default();
        (1..=3).for_each(|id| table.admit(member(id)));
        settle(&mut table, &[]);
        (2..=3).for_each(|id| table.evict(log_of(NodeId(id))));
        (4..=7).for_each(|id| table.admit(member(id)));
        settle(&mut table, &[]);
        assert_eq!(shares(&table), [3, 3, 3, 3, 4]);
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
    fn a_general_or_idle_node_takes_only_what_the_others_have_no_room_for() {
        let unit = Load { memory_bytes: 1.0, cpu_cores: 0.0 };
        let mut table = Table::default();
        let loads = Loads::new(table.buckets.iter().map(|b| (b.start.clone(), unit)).collect());
        (1..=3).for_each(|id| table.admit(member(id)));
        let mut live = Live::from([
            (NodeId(1), Stance { room: Load { memory_bytes: 12.0, ..unit }, ..Stance::default() }),
            (NodeId(2), Stance { access: Access::General, ..Stance::default() }),
        ]);
        table.balance(&live, &loads);
        live.insert(NodeId(3), Stance { starts_idle: true, ..Stance::default() });
        table.balance(&live, &loads);
        assert_eq!([1, 2, 3].map(|id| table.share_of(NodeId(id))), [12, 4, 0]);
    }

    #[test]
    fn a_first_share_stays_within_the_newcomers_room() {
        let unit = Load { memory_bytes: 1.0, cpu_cores: 0.0 };
        for (memory_bytes, cpu_cores, share) in [(3.0, 1.0, 3), (99.0, 1.0, 8), (99.0, -0.2, 0)] {
            let mut table = owned_by_one_of(2);
            let loads = Loads::new(table.buckets.iter().map(|b| (b.start.clone(), unit)).collect());
            let mut live = all_open(&table);
            live.get_mut(&NodeId(2)).unwrap().room = Load { memory_bytes, cpu_cores };
            table.balance(&live, &loads);
            assert_eq!(table.share_of(NodeId(2)), share);
        }
    }

    #[test]
    fn after_any_joins_and_deaths_each_node_has_buckets_and_a_newcomer_its_share() {
        for seed in 0..200 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut table = Table::default();
            for id in 0..30 {
                table.admit(member(id));
                if rng.random_bool(0.6) {
                    table.evict(log_of(*ids(&table).choose(&mut rng).unwrap()));
                }
                table.balance(&all_open(&table), &Loads::default());
            }
            table.admit(member(99));
            settle(&mut table, &[]);
            let shares = shares(&table);
            assert_eq!(shares.iter().sum::<usize>(), 16, "seed {seed}");
            assert!(shares[0] > 0 || shares.len() > 16, "seed {seed}: {shares:?}");
            assert!(
                shares[shares.len() - 1] <= table.share_of(NodeId(99)) + 1,
                "seed {seed}: {shares:?}"
            );
        }
    }
}
