//! Reads, writes and compare-and-swaps of a few keys, under faults and with buckets on the move.

use std::time::Duration;

use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::{Report, registers};

use crate::nemesis::Nemesis;
use crate::world::World;
use crate::{seeds, trial};

fn run(seed: u64) -> (Report, [usize; 2]) {
    let (workload, times) =
        ((registers::run, &registers::KEYS[..]), [0, 40].map(Duration::from_secs));
    trial::run(&mut World::start(seed), Nemesis::new(seed), workload, times)
}

#[test]
fn every_history_is_linearizable() {
    let reshaped = seeds::check_all(0..6, |seed| {
        let (report, reshaped) = run(seed);
        assert!(report.count("registers") > 300, "the cluster hardly served");
        assert!(report.anomalies.is_empty(), "{}", report.anomalies.join("\n"));
        reshaped
    });
    assert!(reshaped.iter().any(|[split, _]| *split > 0));
    assert!(reshaped.iter().any(|[_, merged]| *merged > 0));
}

fn check_fails_without(safeguard: Safeguard) {
    remove_on_this_thread(Some(safeguard));
    seeds::check_any(0..40, |seed| !run(seed).0.anomalies.is_empty());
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

#[test]
fn with_a_reply_before_the_append_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::Append);
}

#[test]
fn with_a_skipped_invalidation_a_history_is_not_linearizable() {
    check_fails_without(Safeguard::Invalidation);
}
