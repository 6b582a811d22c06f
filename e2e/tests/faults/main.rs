//! Real nodes, coordinators and clients, in simulated time, under faults drawn from a seed.
//!
//! Only the clock, the network and the object store are the test's own. The seed fixes the
//! workload and the faults. Ids and the order of ready tasks vary from run to run, so a failing
//! seed may need a few runs to fail again.
//!
//! `ATOLL_TEST_SEEDS=100..200` chooses the seeds, and `ATOLL_LOG=atoll=info` shows the logs.
#![allow(clippy::unwrap_used)]

mod client;
mod directories;
mod history;
mod mover;
mod nemesis;
mod network;
mod remote;
mod store;
mod transactions;
mod volume_faults;
mod workload;
mod world;

use std::ops::Range;
use std::time::Duration;

use atoll_node::sabotage::{Safeguard, remove_on_this_thread};

use self::history::History;
use self::mover::Mover;
use self::nemesis::Nemesis;
use self::world::World;

/// Runs clients under faults, heals everything, and has each client read every key.
///
/// Also returns how many buckets came of splits, and of merges.
fn run(seed: u64) -> (History, [usize; 2]) {
    let mut world = World::start(seed);
    let workload = workload::start(&world, seed);
    let mover = Mover::start(&world, seed);
    Nemesis::new(seed).run(&mut world, Duration::from_secs(40));
    let reshaped = mover.finish();
    world.heal();
    workload.finish();
    world.run_until("every client has read every key", Duration::from_secs(60), || {
        workload.is_done()
    });
    (workload.history(), reshaped)
}

fn seeds(by_default: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("ATOLL_TEST_SEEDS") else { return by_default };
    let (start, end) = range.split_once("..").expect("ATOLL_TEST_SEEDS is a range such as 0..100");
    start.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_history_is_linearizable() {
    let (mut all_split, mut all_merged) = (0, 0);
    for seed in seeds(0..6) {
        let (history, [split, merged]) = run(seed);
        println!("seed {seed}: {history}; splits made {split} buckets, and merges {merged}");
        (all_split, all_merged) = (all_split + split, all_merged + merged);
        assert!(history.answered() > 300, "seed {seed}: the cluster hardly served");
        if let Some(anomaly) = history.anomaly() {
            panic!("seed {seed}: {anomaly}");
        }
    }
    assert!(all_split > 0 && all_merged > 0);
}

fn check_fails_without(safeguard: Safeguard) {
    remove_on_this_thread(Some(safeguard));
    let found = (0..40).find(|seed| {
        // Without the seal a log can be found damaged, which ends the run with a panic.
        std::panic::catch_unwind(|| run(*seed))
            .is_ok_and(|(history, _)| history.anomaly().is_some())
    });
    println!(
        "without {safeguard:?}, the first history that is not linearizable has seed {found:?}"
    );
    assert!(found.is_some());
}

#[test]
fn without_the_lease_wait_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::LeaseWait);
}

#[test]
fn without_the_seal_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::Seal);
}
