//! Planning and committing moves, splits and merges.

use crate::table::INITIAL_WIDTH;
use crate::{
    Address, AddressRange, Bucket, BucketId, Change, Condition, MoveReason, NodeId, Piece, Table,
    Tenancy,
};

impl Table {
    /// Plans that what `source` owns of each range goes to the range's node, which splits the
    /// buckets that a range ends in. Buckets that are not settled are left for a later call.
    pub fn plan_moves(
        &mut self,
        source: NodeId,
        moves: &[(AddressRange, NodeId)],
        reason: MoveReason,
    ) {
        let is_valid =
            |(_, target): &&(_, NodeId)| *target != source && self.member(*target).is_some();
        let moves = Vec::from_iter(moves.iter().filter(is_valid));
        for index in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            if bucket.owner != Some(source) || !bucket.is_settled() {
                continue;
            }
            let own = self.range_of(bucket);
            let ends =
                moves.iter().flat_map(|(range, _)| [&range.start].into_iter().chain(&range.end));
            let mut starts =
                Vec::from_iter(ends.filter(|end| own.contains(end)).chain([&own.start]));
            starts.sort();
            let piece = |start: &Address| {
                let target = moves.iter().find(|(range, _)| range.contains(start));
                Piece { start: start.clone(), target: target.map(|(_, target)| *target) }
            };
            let mut pieces = Vec::from_iter(starts.into_iter().map(piece));
            pieces.dedup_by_key(|piece| piece.target);
            match pieces[..] {
                [Piece { target: None, .. }] => {}
                [Piece { target: Some(node), .. }] => {
                    self.buckets[index].plan(Change::Move(node), reason)
                }
                _ => self.buckets[index].plan(Change::Split(pieces), reason),
            }
        }
    }

    /// Plans that neighbours with one owner for which `is_live` holds merge, in pairs. The first
    /// buckets' bounds stay, so that a failover or a newcomer always finds enough to share out.
    pub fn plan_merges(&mut self, is_live: impl Fn(NodeId) -> bool) {
        for index in 1..self.buckets.len() {
            let [left, right] = &mut self.buckets[index - 1..=index] else { continue };
            let is_first_bound =
                right.start.hash.is_multiple_of(INITIAL_WIDTH) && right.start.key.is_empty();
            let have_one_owner = left.owner == right.owner && left.owner.is_some_and(&is_live);
            let is_fit = |b: &Bucket| b.is_settled() && b.condition == Condition::Sound;
            if have_one_owner && is_fit(left) && is_fit(right) && !is_first_bound {
                (left.change, right.change) =
                    (Some(Change::Merge(right.id)), Some(Change::Merge(left.id)));
            }
        }
    }

    /// Calls off the change that is planned for a bucket.
    pub fn call_off(&mut self, tenancy: Tenancy) {
        self.position(tenancy).into_iter().for_each(|index| self.buckets[index].cancel());
        self.cancel_lone_merges();
    }

    /// Commits the move or the split of a bucket that its owner has let go of. If there is none any
    /// more, the owner gets the bucket again.
    pub fn hand_over(&mut self, tenancy: Tenancy) {
        let Some(index) = self.position(tenancy) else { return };
        let bucket = &mut self.buckets[index];
        bucket.predecessors = vec![tenancy];
        match bucket.change.take() {
            Some(Change::Move(target)) => bucket.give_to(target),
            Some(Change::Split(pieces)) => {
                let reason = bucket.move_reason;
                let child = |Piece { start, target }| Bucket {
                    move_reason: target.and(reason),
                    ..self.successor(start, target.unwrap_or(tenancy.node), &[tenancy])
                };
                let children = Vec::from_iter(pieces.into_iter().map(child));
                self.buckets.splice(index..=index, children);
            }
            Some(Change::Merge(_)) | None => {
                bucket.cancel();
                bucket.give_to(tenancy.node);
            }
        }
        self.cancel_lone_merges();
    }

    /// Commits the merge of two buckets that their owner has let go of, if it is still planned.
    pub fn merge(&mut self, tenancies: [Tenancy; 2]) {
        let [Some(a), Some(b)] = tenancies.map(|tenancy| self.position(tenancy)) else { return };
        let (left, right) = (a.min(b), a.max(b));
        if self.buckets[left].change == Some(Change::Merge(self.buckets[right].id)) {
            let merged =
                self.successor(self.buckets[left].start.clone(), tenancies[0].node, &tenancies);
            self.buckets.splice(left..=right, [merged]);
        }
    }

    /// Records an owner's word on its bucket. One that is stuck can still move whole.
    pub fn set_condition(&mut self, tenancy: Tenancy, condition: Condition) {
        let Some(index) = self.position(tenancy) else { return };
        let bucket = &mut self.buckets[index];
        bucket.condition = condition;
        if condition == Condition::Stuck && bucket.moving_to().is_none() {
            bucket.cancel();
            self.cancel_lone_merges();
        }
    }

    /// Whether a bucket was split or merged, and those that replaced it have all been made.
    pub fn is_retired(&self, id: BucketId) -> bool {
        id < self.next_bucket
            && self.buckets.iter().all(|b| b.id != id && !b.made_from.contains(&id))
    }

    /// Calls off each merge whose other half has been given something else to do.
    pub(crate) fn cancel_lone_merges(&mut self) {
        for index in 0..self.buckets.len() {
            let Some(Change::Merge(other)) = self.buckets[index].change else { continue };
            let mutual = Some(Change::Merge(self.buckets[index].id));
            let mut neighbours = self.buckets.iter().skip(index.saturating_sub(1)).take(3);
            if !neighbours.any(|neighbour| neighbour.id == other && neighbour.change == mutual) {
                self.buckets[index].change = None;
            }
        }
    }

    fn successor(&mut self, start: Address, owner: NodeId, of: &[Tenancy]) -> Bucket {
        let mut bucket = Bucket::new(self.next_bucket, start);
        self.next_bucket.0 += 1;
        bucket.give_to(owner);
        bucket.made_from = of.iter().map(|tenancy| tenancy.bucket).collect();
        Bucket { predecessors: of.to_vec(), ..bucket }
    }

    pub(crate) fn position(&self, tenancy: Tenancy) -> Option<usize> {
        self.buckets.iter().position(|bucket| bucket.tenancy() == Some(tenancy))
    }

    /// Carries out every planned change at once, as its owners would. For simulations.
    pub fn carry_out_changes(&mut self) {
        let planned = self.buckets.iter().filter(|bucket| bucket.change.is_some());
        for tenancy in Vec::from_iter(planned.filter_map(Bucket::tenancy)) {
            let change =
                self.position(tenancy).and_then(|index| self.buckets[index].change.clone());
            if let Some(Change::Merge(other)) = change
                && let Some(other) = self.bucket(other).and_then(Bucket::tenancy)
            {
                self.merge([tenancy, other]);
            }
            self.hand_over(tenancy);
        }
        self.buckets
            .iter_mut()
            .filter(|bucket| bucket.owner.is_some())
            .for_each(Bucket::mark_recovered);
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::table::tests::{log_of, member, owned_by_one_of};
    use crate::{Live, Loads, Stance};

    fn range(start: u64, end: u64) -> AddressRange {
        AddressRange { start: Address::first_with(start), end: Some(Address::first_with(end)) }
    }

    #[test]
    fn a_range_moves_by_one_split_and_merges_again_when_it_returns() {
        let (mut table, [a, b]) = (owned_by_one_of(2), [NodeId(1), NodeId(2)]);
        table.carry_out_changes();
        table.plan_moves(a, &[(range(10, 20), b)], MoveReason::Use);
        table.hand_over(table.buckets[0].tenancy().unwrap());
        let rows =
            table.buckets[..3].iter().map(|b| (b.start.hash, b.owner.unwrap(), b.move_reason));
        assert_eq!(
            Vec::from_iter(rows),
            [(0, a, None), (10, b, Some(MoveReason::Use)), (20, a, None)]
        );
        assert!(!table.is_retired(BucketId(0)), "its children have not been made");

        table.carry_out_changes();
        assert!(table.is_retired(BucketId(0)) && !table.is_retired(table.next_bucket));
        table.plan_moves(b, &[(range(10, 20), a)], MoveReason::Use);
        for _ in 0..3 {
            table.carry_out_changes();
            table.plan_merges(|_| true);
        }
        assert!(
            table
                .buckets
                .iter()
                .map(|b| &b.start)
                .eq(Table::default().buckets.iter().map(|b| &b.start))
        );
    }

    #[test]
    fn a_stuck_bucket_is_neither_split_nor_merged_and_a_warming_one_is_not_merged() {
        let (mut table, [a, b]) = (owned_by_one_of(2), [NodeId(1), NodeId(2)]);
        for (source, target) in [(a, b), (b, a)] {
            table.carry_out_changes();
            table.plan_moves(source, &[(range(0, 20), target)], MoveReason::Use);
        }
        table.carry_out_changes();
        let (first, plain) = (table.buckets[0].tenancy().unwrap(), table.clone());
        let changes = |table: &Table| table.buckets.iter().filter(|b| b.change.is_some()).count();
        let split = |table: &mut Table| table.plan_moves(a, &[(range(0, 9), b)], MoveReason::Use);
        let merge = |table: &mut Table| table.plan_merges(|_| true);
        for plan in [&split as &dyn Fn(&mut Table), &merge] {
            table = plain.clone();
            plan(&mut table);
            assert!(changes(&table) > 0);
            table.set_condition(first, Condition::Stuck);
            plan(&mut table);
            assert_eq!(changes(&table), 0);
        }
        table.set_condition(first, Condition::Warming);
        merge(&mut table);
        assert_eq!(changes(&table), 0);
    }

    #[test]
    fn any_history_covers_every_address_once_and_reuses_no_id() {
        for seed in 0..100 {
            let (mut rng, mut table) = (StdRng::seed_from_u64(seed), owned_by_one_of(4));
            let mut retired = Vec::new();
            for newcomer in 5..200 {
                let before = table.clone();
                take_random_step(&mut table, newcomer, &mut rng);
                retired.extend(
                    before.buckets.iter().map(|b| b.id).filter(|id| table.bucket(*id).is_none()),
                );

                assert_eq!(table.buckets[0].start, Address::default(), "seed {seed}");
                assert!(table.buckets.is_sorted_by(|a, b| a.start < b.start), "seed {seed}");
                for bucket in &table.buckets {
                    assert!(!retired.contains(&bucket.id), "seed {seed}");
                    let mut nodes = bucket.owner.into_iter().chain(bucket.targets());
                    assert!(nodes.all(|node| table.member(node).is_some()), "seed {seed}");
                }
            }
        }
    }

    fn take_random_step(table: &mut Table, newcomer: u64, rng: &mut StdRng) {
        let [a, b] = [(); 2].map(|()| table.members.choose(rng).unwrap().id);
        let index = rng.random_range(1..table.buckets.len());
        let pair = [index - 1, index].map(|index| table.buckets[index].tenancy());
        match (rng.random_range(0..7), pair) {
            (0, _) => {
                let start = rng.random::<u64>() / 2;
                table.plan_moves(
                    a,
                    &[(range(start, start + rng.random::<u64>() / 8 + 1), b)],
                    MoveReason::Use,
                );
            }
            (1, _) => table.plan_merges(|_| true),
            (2, [Some(left), _]) => table.hand_over(left),
            (3, [Some(left), Some(right)]) => table.merge([left, right]),
            (4, _) => {
                table.evict(log_of(a));
                table.admit(member(newcomer));
            }
            (5, _) => {
                let draining = |id| (id == a).then_some(MoveReason::Drain);
                let stance = |id| (id, Stance { draining: draining(id), ..Stance::default() });
                table.balance(
                    &Live::from_iter(table.members.iter().map(|m| stance(m.id))),
                    &Loads::default(),
                );
            }
            _ => table.carry_out_changes(),
        }
    }
}
