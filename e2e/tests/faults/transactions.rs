//! Transactions, sessions, locks, watches and backups, from home and from both remote groups, under the same
//! faults and with messages overtaking each other.

use std::time::Duration;

use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::{Report, registers, transactions};

use crate::nemesis::Nemesis;
use crate::world::World;
use crate::{seeds, trial};

pub(crate) fn run_in(world: &mut World, nemesis: Nemesis, duration: Duration) -> Report {
    world.shuffle_messages();
    let workload = (transactions::run, &registers::KEYS[..]);
    trial::run(world, nemesis, workload, [Duration::ZERO, duration]).0
}

fn run(seed: u64, duration: Duration) -> Vec<String> {
    let report = run_in(&mut World::start(seed).with_remote_groups(), Nemesis::new(seed), duration);
    for (name, least) in [("commits", 100), ("transfers", 20), ("locks", 5)] {
        assert!(report.count(name) > least, "the cluster hardly served");
    }
    assert!(report.count("backups") > 0 || !report.anomalies.is_empty());
    report.anomalies
}

#[test]
fn transactions_are_strictly_serializable_and_sessions_locks_and_watches_keep_their_promises() {
    seeds::check_all(0..3, |seed| {
        let anomalies = run(seed, Duration::from_secs(40));
        assert!(anomalies.is_empty(), "{anomalies:#?}");
    });
}

#[test]
fn without_validation_updates_are_lost() {
    remove_on_this_thread(Some(Safeguard::Validation));
    let anomalies = seeds::run(0, |seed| run(seed, Duration::from_secs(15))).unwrap().join("\n");
    assert!(anomalies.contains("is lost") && anomalies.contains("the total is"), "{anomalies}");
}

#[test]
fn with_a_lost_abort_a_transaction_commits_in_part() {
    remove_on_this_thread(Some(Safeguard::Abort));
    seeds::check_any(0..20, |seed| !run(seed, Duration::from_secs(20)).is_empty());
}

#[test]
#[ignore = "long"]
fn without_the_freeze_a_backup_shows_no_instant() {
    remove_on_this_thread(Some(Safeguard::Freeze));
    let is_caught = |seed| run(seed, Duration::from_secs(20)).join("\n").contains("a backup has");
    seeds::check_any(0..10, is_caught);
}
