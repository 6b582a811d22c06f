//! Tests of moves, splits and merges.

use rand::prelude::*;

use super::*;
use crate::Stance;
use crate::table::tests::{log_of, member, owned_by_one_of};

fn range(start: u64, end: u64) -> AddressRange {
    AddressRange { start: Address::first_with(start), end: Some(Address::first_with(end)) }
}

#[test]
fn a_range_moves_by_one_split_and_merges_again_when_it_returns() {
    let (mut table, [a, b]) = (owned_by_one_of(2), [NodeId(1), NodeId(2)]);
    table.carry_out_changes();
    table.plan_moves(a, &[(range(10, 20), b)], MoveReason::Use);
    table.hand_over(table.buckets[0].tenancy().unwrap());
    let rows = table.buckets[..3].iter().map(|b| (b.start.hash, b.owner.unwrap(), b.move_reason));
    assert_eq!(Vec::from_iter(rows), [(0, a, None), (10, b, Some(MoveReason::Use)), (20, a, None)]);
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
