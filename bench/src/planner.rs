//! The planner alone: the simulation of the MBFS paper, and its time on a very large cluster.

use std::time::{Duration, Instant};

use atoll_placement::{
    Access, Address, Contact, Load, Loads, Machine, Member, MoveReason, NodeId, Planner, Stance,
    Table, Transfer, Tuning, memory_danger_bytes,
};
use rand::prelude::*;

use crate::figure::Figure;

const MIB: f64 = (1 << 20) as f64;
/// One insert. It is a thousandth of the smallest machine, so that a tolerance of 0.1% can be met.
const BLOCK_BYTES: f64 = 16.0 * 1024.0;
/// What is inserted in all, which is half of what the machines hold.
const INSERTS: usize = 300_000;
/// What a machine is taken to grow by during a migration, with padding, as a share of its memory.
const GROWTH: f64 = 0.1;
const TOLERANCES: [f64; 4] = [0.001, 0.01, 0.1, 1.0];
const SEEDS: u64 = 3;

/// The means of some runs.
#[derive(Clone, Copy, Default)]
struct Outcome {
    migrations: f64,
    placements_each: f64,
    difference: f64,
    buckets: f64,
    machines: f64,
}

pub(crate) fn measure() -> Vec<Figure> {
    println!("tolerance  migrations  placements each  load difference  buckets  machines used");
    let outcomes = TOLERANCES.map(|tolerance| {
        let mut mean = Outcome::default();
        (0..SEEDS).for_each(|seed| simulate(seed, tolerance, &mut mean));
        let Outcome { migrations, placements_each, difference, buckets, machines } = mean;
        let (tolerance, difference) = (tolerance * 100.0, difference * 100.0);
        println!(
            "{tolerance:>8}%  {migrations:>10.0}  {placements_each:>15.0}  {difference:>14.1}%  {buckets:>7.0}  {machines:>13.0}"
        );
        mean
    });
    let [fine, _, usual, _] = outcomes;
    let (work, time) = (fine.placements_each / usual.placements_each, time_for_a_large_cluster());
    let figure = |name, measured, target, is_met| Figure { name, measured, target, is_met };
    vec![
        figure(
            "Load difference at 10% tolerance",
            format!("{:.1}%", usual.difference * 100.0),
            "under 8%",
            usual.difference < 0.08,
        ),
        figure(
            "Work at 0.1% tolerance",
            format!("{work:.0} times that at 10%"),
            "at least 10",
            work >= 10.0,
        ),
        figure(
            "Migrations at 10% tolerance",
            format!("{:.0}, and {:.0} at 0.1%", usual.migrations, fine.migrations),
            "no more",
            usual.migrations <= fine.migrations,
        ),
        figure(
            "A plan for 1,000 nodes and 100,000 buckets",
            format!("{time:.0?}"),
            "under 1 s",
            time < Duration::from_secs(1),
        ),
    ]
}

fn machine(number: usize, access: Access, bytes: f64) -> Machine {
    let level = |memory_bytes| Load { memory_bytes, cpu_cores: 1.0 };
    Machine {
        node: Some(NodeId(number as u64)),
        access,
        is_active: false,
        capacity: level(bytes),
        safe: level(0.7 * bytes),
        danger: level(memory_danger_bytes(bytes, 0.7 * bytes, GROWTH * bytes)),
        load: Load::default(),
    }
}

/// A table in which the first machine owns everything.
fn table_of(machines: &mut [Machine]) -> Table {
    let mut table = Table::default();
    for id in machines.iter().filter_map(|machine| machine.node) {
        let contact = Contact { name: id.to_string(), ..Contact::default() };
        table.admit(Member { id, contact, group: String::new(), lease: Duration::ZERO });
    }
    table.balance(&[(NodeId(0), Stance::default())].into(), &Loads::default());
    table.carry_out_changes();
    machines[0].is_active = true;
    table
}

/// The paper's table 1: 100 machines of three sizes, a tenth of them restricted, and M = 3. It
/// inserts blocks, and migrates whenever a machine passes its danger level.
fn simulate(seed: u64, tolerance: f64, mean: &mut Outcome) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut sizes = Vec::from_iter((0..100).map(|number| match number {
        0..5 => rng.random_range(256.0..=512.0),
        5..75 => rng.random_range(64.0..=128.0),
        _ => rng.random_range(16.0..=32.0),
    }));
    sizes.shuffle(&mut rng);
    let access = |number| if number < 10 { Access::Restricted } else { Access::General };
    let mut machines = Vec::from_iter((0..100).map(|n| machine(n, access(n), sizes[n] * MIB)));
    let mut table = table_of(&mut machines);

    let tuning = Tuning { idlers_per_step: 3, tolerance, split_into: 4 };
    let (mut points, block) = (Vec::new(), Load { memory_bytes: BLOCK_BYTES, cpu_cores: 0.0 });
    let (mut migrations, mut placements, mut differences) = (0.0, 0.0, 0.0);
    for _ in 0..INSERTS {
        let address = Address::first_with(rng.random());
        let owner = table.bucket_at(&address).owner;
        points.push((address, block));
        let Some(machine) = machines.iter_mut().find(|machine| machine.node == owner) else {
            continue;
        };
        machine.load += block;
        if machine.load.fits(machine.danger) {
            continue;
        }
        let own = points.iter().filter(|(address, _)| table.bucket_at(address).owner == owner);
        let loads = Loads::new(own.cloned().collect());
        let mut planner = Planner::new(&table, &loads, machines, tuning);
        let transfers = planner.relieve();
        (placements, machines) = (placements + planner.placements as f64, planner.machines);
        for transfer in transfers {
            (migrations, differences) = (migrations + 1.0, differences + transfer.spread);
            carry_out(&mut table, transfer);
        }
    }
    let runs = SEEDS as f64;
    mean.migrations += migrations / runs;
    mean.placements_each += placements / migrations / runs;
    mean.difference += differences / migrations / runs;
    mean.buckets += table.buckets.len() as f64 / runs;
    mean.machines += machines.iter().filter(|machine| machine.is_active).count() as f64 / runs;
}

fn carry_out(table: &mut Table, transfer: Transfer) {
    let moves =
        Vec::from_iter(transfer.moves.into_iter().map(|m| (m.range, NodeId(m.target as u64))));
    table.plan_moves(NodeId(transfer.source as u64), &moves, transfer.reason);
    while table.buckets.iter().any(|bucket| bucket.change.is_some()) {
        table.carry_out_changes();
        table.plan_merges(|_| true);
    }
}

/// From unsorted samples to a plan, with a tenth of the nodes overloaded at once.
fn time_for_a_large_cluster() -> Duration {
    const NODES: usize = 1000;
    const BUCKETS: u64 = 100_000;
    let mut rng = StdRng::seed_from_u64(0);
    let mut machines =
        Vec::from_iter((0..NODES).map(|n| machine(n, Access::Restricted, 1024.0 * MIB)));
    let mut table = table_of(&mut machines);
    let (first, width) = (table.buckets[0].clone(), u64::MAX / BUCKETS);
    table.buckets.clear();
    let mut points = Vec::new();
    for number in 0..BUCKETS {
        let owner = number as usize % NODES;
        let mut bucket = first.clone();
        (bucket.id.0, bucket.start, bucket.owner) =
            (number, Address::first_with(number * width), machines[owner].node);
        table.buckets.push(bucket);
        for _ in 0..4 {
            let most = if owner.is_multiple_of(10) { 5.2 } else { 1.0 + (owner % 7) as f64 * 0.4 };
            let load = Load { memory_bytes: rng.random_range(0.0..most) * MIB, cpu_cores: 0.0 };
            points.push((Address::first_with(number * width + rng.random_range(0..width)), load));
            (machines[owner].is_active, machines[owner].load) = (true, machines[owner].load + load);
        }
    }
    points.shuffle(&mut rng);

    let began = Instant::now();
    let loads = Loads::new(points);
    let tuning = Tuning { idlers_per_step: 1, tolerance: 0.1, split_into: 4 };
    let transfers = Planner::new(&table, &loads, machines, tuning).relieve();
    let time = began.elapsed();
    assert!(
        transfers.iter().all(|t| t.suffices && t.reason == MoveReason::Memory)
            && !transfers.is_empty()
    );
    time
}
