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
mod leftovers;
mod memory;
mod nemesis;
mod network;
mod redis;
mod released;
mod remote;
mod slow_volume;
mod store;
mod transactions;
mod trial;
mod volume_faults;
mod world;

use std::ops::Range;
use std::time::Duration;

use atoll_e2e::workloads::{Report, registers};
use atoll_node::sabotage::{Safeguard, remove_on_this_thread};

use self::nemesis::Nemesis;
use self::world::World;

fn run(seed: u64) -> (Report, [usize; 2]) {
    let (workload, times) =
        ((registers::run, &registers::KEYS[..]), [0, 40].map(Duration::from_secs));
    trial::run(&mut World::start(seed), Nemesis::new(seed), workload, times)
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
        let (report, [split, merged]) = run(seed);
        (all_split, all_merged) = (all_split + split, all_merged + merged);
        assert!(report.count("registers") > 300, "seed {seed}: the cluster hardly served");
        assert!(report.anomalies.is_empty(), "seed {seed}: {}", report.anomalies.join("\n"));
    }
    assert!(all_split > 0 && all_merged > 0);
}

fn check_fails_without(safeguard: Safeguard) {
    remove_on_this_thread(Some(safeguard));
    let found = (0..40).find(|seed| {
        // Without the seal a log can be found damaged, which ends the run with a panic.
        std::panic::catch_unwind(|| run(*seed))
            .is_ok_and(|(report, _)| !report.anomalies.is_empty())
    });
    println!(
        "without {safeguard:?}, the first history that is not linearizable has seed {found:?}"
    );
    assert!(found.is_some());
}

#[test]
#[ignore = "long"]
fn without_the_lease_wait_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::LeaseWait);
}

#[test]
fn without_the_seal_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::Seal);
}
