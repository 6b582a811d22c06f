//! Directories, renames, links and queries, under the same faults and with buckets on the move.

mod renames;
mod upkeep;

use std::time::Duration;

use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::directories;

use crate::nemesis::Nemesis;
use crate::world::World;
use crate::{seeds, trial};

fn run(seed: u64, duration: Duration) -> Vec<String> {
    let (mut world, workload) =
        (World::start(seed).with_remote_groups(), (directories::run, &directories::CUTS[..]));
    // A change of the rules needs every owner, so some calm lets many meet each other.
    let (report, _) =
        trial::run(&mut world, Nemesis::new(seed), workload, [duration / 8, duration]);
    assert!(report.counts.iter().all(|(_, count)| *count > 2), "the cluster hardly served");
    report.anomalies
}

#[test]
fn directories_and_queries_keep_to_their_models_and_neither_hazard_shows() {
    seeds::check_all(0..3, |seed| {
        let anomalies = run(seed, Duration::from_secs(32));
        assert!(anomalies.is_empty(), "{}", anomalies.join("\n"));
    });
}

fn check_fails_without(safeguard: Safeguard, part: &str) {
    remove_on_this_thread(Some(safeguard));
    let shows =
        |seed| run(seed, Duration::from_secs(16)).iter().any(|found| found.starts_with(part));
    seeds::check_any(0..10, shows);
}

#[test]
#[ignore = "long"]
fn without_recalling_pages_a_rename_is_not_linearizable() {
    check_fails_without(Safeguard::Recall, "tree");
}

#[test]
#[ignore = "long"]
fn without_asking_the_owners_a_query_misses_a_write() {
    check_fails_without(Safeguard::Marks, "queries");
}
