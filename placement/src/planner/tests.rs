use std::time::Duration;

use rand::prelude::*;

use super::*;
use crate::table::tests::member;
use crate::{Address, Load, NodeId};

const TUNING: Tuning = Tuning { idlers_per_step: 1, tolerance: 0.1, split_into: 4 };

fn memory(memory_bytes: f64) -> Load {
    Load { memory_bytes, cpu_cores: 0.0 }
}

/// A machine that is safe up to 70% and in danger from 90%.
fn machine(node: Option<u64>, access: Access, size: f64) -> Machine {
    let level = |share: f64| Load { memory_bytes: size * share, cpu_cores: share };
    let (capacity, safe, danger) = (level(1.0), level(0.7), level(0.9));
    Machine {
        node: node.map(NodeId),
        access,
        is_active: false,
        capacity,
        safe,
        danger,
        load: Load::default(),
    }
}

/// A cluster in which the machine with index `n` is the node `n`, and may own bucket `n`.
struct World {
    table: Table,
    points: Vec<(Address, Load)>,
    machines: Vec<Machine>,
}

impl World {
    fn new(machines: Vec<Machine>) -> Self {
        let mut table = Table::default();
        machines.iter().filter_map(|m| m.node).for_each(|node| table.admit(member(node.0)));
        for (index, bucket) in table.buckets.iter_mut().enumerate() {
            bucket.give_to(
                machines
                    .get(index)
                    .filter(|m| m.is_active)
                    .map_or(NodeId(0), |_| NodeId(index as u64)),
            );
        }
        table.carry_out_changes();
        Self { table, points: Vec::new(), machines }
    }

    /// Reads `95 30 g30 idle new gnew`: loads in percent, with `g` for general access. Each
    /// percent is a directory of its own.
    fn parse(text: &str) -> Self {
        let words = Vec::from_iter(text.split(' ').map(|word| (word.strip_prefix('g'), word)));
        let machines = words.iter().zip(0..).map(|(&(general, word), node)| {
            let access = general.map_or(Access::Restricted, |_| Access::General);
            let is_active = general.unwrap_or(word).parse::<u64>().is_ok();
            Machine {
                is_active,
                ..machine((!word.ends_with("new")).then_some(node), access, 100.0)
            }
        });
        let mut world = Self::new(machines.collect());
        for (index, (general, word)) in words.into_iter().enumerate() {
            for directory in 0..general.unwrap_or(word).parse().unwrap_or(0) {
                world.add(index, directory, "", memory(1.0));
            }
        }
        world
    }

    fn address(bucket: usize, directory: u64, key: &str) -> Address {
        Address { hash: ((bucket as u64) << 60) + 1 + directory * 1000, key: key.to_owned().into() }
    }

    fn add(&mut self, owner: usize, directory: u64, key: &str, load: Load) {
        self.points.push((Self::address(owner, directory, key), load));
        self.machines[owner].load += load;
    }

    fn plan<T>(&self, tuning: Tuning, plan: impl FnOnce(&mut Planner) -> T) -> (T, Vec<Machine>) {
        let loads = Loads::new(self.points.clone());
        let mut planner = Planner::new(&self.table, &loads, self.machines.clone(), tuning);
        (plan(&mut planner), planner.machines)
    }

    fn relieve(&self) -> (Vec<Transfer>, Vec<Machine>) {
        self.plan(TUNING, |planner| planner.relieve())
    }
}

/// Checks which machines receive anything, and whether that ends every overload.
#[track_caller]
fn check_plan(world: &World, receivers: &[usize], suffices: bool) {
    let (transfers, after) = world.relieve();
    let grew = (0..after.len())
        .filter(|i| after[*i].load.memory_bytes > world.machines[*i].load.memory_bytes);
    assert_eq!(
        (&Vec::from_iter(grew)[..], transfers.iter().all(|t| t.suffices)),
        (receivers, suffices)
    );
}

#[test]
fn nothing_moves_below_the_danger_level() {
    assert_eq!(World::parse("90 0 idle new").relieve().0, []);
}

#[test]
fn receivers_come_in_the_papers_order() {
    check_plan(&World::parse("95 gidle idle g10 30"), &[4], true);
    check_plan(&World::parse("95 gidle idle g10 70"), &[3], true);
    check_plan(&World::parse("95 gidle new idle g70"), &[3], true);
    check_plan(&World::parse("95 gidle new"), &[2], true);
    check_plan(&World::parse("95 gidle 70"), &[1], true);
}

#[test]
fn idlers_are_added_m_at_a_time() {
    let world = World::parse("95 new new new new");
    let (_, after) =
        world.plan(Tuning { idlers_per_step: 3, ..TUNING }, |planner| planner.relieve());
    assert_eq!(Vec::from_iter(after.iter().map(|m| m.is_active)), [true, true, true, true, false]);
    check_plan(&World::parse("190 new new new new"), &[1, 2], true);
}

#[test]
fn without_room_for_all_what_fits_moves_and_the_plan_says_so() {
    check_plan(&World::parse("300 new"), &[1], false);
    check_plan(&World::parse("95 69 95"), &[], false);
}

#[test]
fn one_hot_key_stays_and_costs_no_idler() {
    let mut world = World::parse("0 new new");
    world.add(0, 0, "hot", Load { memory_bytes: 1.0, cpu_cores: 0.95 });
    check_plan(&world, &[], false);
}

#[test]
fn a_directory_splits_only_if_it_alone_overloads_a_node() {
    let cuts_inside = |sizes: &[u64]| {
        let mut world = World::parse("0 new");
        for (directory, size) in (0..).zip(sizes) {
            (0..*size).for_each(|key| world.add(0, directory, &format!("{key:03}"), memory(1.0)));
        }
        let (transfers, _) = world.relieve();
        assert!(transfers[0].suffices);
        let ends =
            transfers[0].moves.iter().flat_map(|m| m.range.end.iter().chain([&m.range.start]));
        ends.into_iter().any(|end| !end.key.is_empty())
    };
    assert_eq!((cuts_inside(&[65, 30]), cuts_inside(&[95])), (false, true));
}

#[test]
fn the_danger_level_falls_with_growth_but_stays_above_the_safe_level() {
    assert_eq!(
        [-5.0, 12.0, 99.0].map(|growth| memory_danger_bytes(100.0, 70.0, growth)),
        [100.0, 88.0, 80.0]
    );
}

fn random_world(rng: &mut StdRng) -> World {
    let machines = (0..rng.random_range(2..16)).map(|node| {
        let access = *[Access::Restricted, Access::General].choose(rng).unwrap();
        let is_active = node == 0 || rng.random_bool(0.5);
        let node = (is_active || rng.random_bool(0.5)).then_some(node);
        Machine { is_active, ..machine(node, access, rng.random_range(50.0..400.0)) }
    });
    let mut world = World::new(machines.collect());
    for index in 0..world.machines.len() {
        let wanted = world.machines[index].capacity.memory_bytes * rng.random_range(0.0..1.4);
        let (largest, directories) = (rng.random_range(1.0..60.0), rng.random_range(1..200));
        while world.machines[index].is_active && world.machines[index].load.memory_bytes < wanted {
            let load = Load {
                memory_bytes: rng.random_range(0.0..largest),
                cpu_cores: rng.random_range(0.0..0.01),
            };
            world.add(
                index,
                rng.random_range(0..directories),
                &rng.random::<u16>().to_string(),
                load,
            );
        }
    }
    world
}

#[test]
fn no_plan_pushes_a_receiver_past_its_safe_level() {
    let mut moves_seen = 0;
    for seed in 0..300 {
        let mut world = random_world(&mut StdRng::seed_from_u64(seed));
        let (transfers, _) = world.relieve();
        // By the table and the points, and not by the planner's own books.
        let loads = Loads::new(world.points.clone());
        (0..world.machines.len() as u64).for_each(|node| world.table.admit(member(node)));
        for transfer in &transfers {
            let moves = Vec::from_iter(
                transfer.moves.iter().map(|m| (m.range.clone(), NodeId(m.target as u64))),
            );
            world.table.plan_moves(NodeId(transfer.source as u64), &moves, transfer.reason);
        }
        world.table.carry_out_changes();
        for Move { target, .. } in transfers.iter().flat_map(|transfer| &transfer.moves) {
            let buckets = world.table.buckets_of(NodeId(*target as u64));
            let load: Load = buckets.map(|bucket| loads.of(&world.table.range_of(bucket))).sum();
            let slack = Load { memory_bytes: 1e-6, cpu_cores: 1e-6 };
            assert!(load.fits(world.machines[*target].safe + slack), "seed {seed}: {load:?}");
            moves_seen += 1;
        }
        assert!(world.table.buckets.is_sorted_by(|a, b| a.start < b.start), "seed {seed}");
    }
    assert!(moves_seen > 1000);
}

#[test]
fn a_later_kind_of_receiver_is_used_only_if_the_earlier_ones_do_not_suffice() {
    let kind = |m: &Machine| (!m.is_active, m.access);
    let mut checked = 0;
    for seed in 0..300 {
        let mut world = random_world(&mut StdRng::seed_from_u64(seed));
        world.machines[1..].iter_mut().for_each(|machine| machine.danger = Load::UNLIMITED);
        let (transfers, _) = world.relieve();
        let targets = transfers.iter().flat_map(|transfer| &transfer.moves);
        let Some(last) = targets.map(|m| kind(&world.machines[m.target])).max() else { continue };

        let source = world.machines[0].clone();
        world.machines.retain(|machine| kind(machine) < last || *machine == source);
        let (_, after) = world.relieve();
        assert!(!after[0].load.fits(source.safe), "seed {seed}");
        checked += 1;
    }
    assert!(checked > 50);
}

/// A directory of node 0's first bucket is used through each node in `entries`, for ten seconds.
fn follow(
    world: &World,
    entries: &[&[u64]],
    ages: std::ops::Range<u64>,
) -> Vec<(u64, Option<u64>, usize)> {
    let mut uses = Vec::new();
    for (directory, nodes) in (0..).zip(entries) {
        for (entry, age) in
            nodes.iter().flat_map(|node| ages.clone().map(move |age| (NodeId(*node), age)))
        {
            let address = World::address(0, directory, "key");
            uses.extend(vec![
                Use { address, entry, requests: 5.0, age: Duration::from_secs(age) };
                10
            ]);
        }
    }
    let (transfers, _) = world.plan(TUNING, |planner| planner.follow(&uses, |_| false));
    let bounds = |m: &Move| {
        (
            m.range.start.hash,
            m.range.end.as_ref().map(|end| end.hash).filter(|h| *h < 1 << 60),
            m.target,
        )
    };
    transfers.iter().flat_map(|transfer| &transfer.moves).map(bounds).collect()
}

#[test]
fn the_largest_range_that_its_owner_does_not_use_follows_its_use() {
    let world = World::parse("5 5 5");
    assert_eq!(follow(&world, &[&[0], &[1], &[1]], 0..10), [(2, None, 1)]);
    assert_eq!(follow(&world, &[&[1], &[2], &[0]], 0..10), [(0, Some(2), 1), (2, Some(1002), 2)]);
    assert_eq!(follow(&world, &[&[1]], 0..10), [(1, Some(2), 1)], "an owner keeps something");
    assert_eq!(follow(&world, &[&[1], &[2]], 0..10), [(0, Some(2), 1), (1001, Some(1002), 2)]);
}

#[test]
fn use_moves_nothing_that_is_shared_or_brief_or_too_large() {
    let world = World::parse("5 5 5");
    assert_eq!(follow(&world, &[&[0, 1, 1, 1], &[1, 2]], 0..10), []);
    assert_eq!([0..5, 5..10].map(|ages| follow(&world, &[&[1]], ages).len()), [0, 0]);
    assert_eq!(follow(&World::parse("5 70"), &[&[1]], 0..10), []);
    assert_eq!(follow(&World::parse("5 g5"), &[&[1]], 0..10), []);
}
