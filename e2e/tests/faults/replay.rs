//! A seed gives one history.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::Durability;
use atoll_e2e::workloads::{Report, Site, directories, redis, registers, transactions};

use crate::nemesis::Nemesis;
use crate::world::{LEASE, World};
use crate::{seeds, trial};

/// Compares every byte that any process or client has sent, and the time at which it did.
fn check_replays<F: Future<Output = Report> + Send + 'static>(
    workload: impl Fn(Arc<Site>) -> F,
    durability: Durability,
) {
    let digest = |seed| {
        let mut world = World::with_durability(seed, durability).with_remote_groups();
        world.shuffle_messages();
        let (workload, times) = ((&workload, &registers::KEYS[..]), [Duration::ZERO, LEASE * 3]);
        trial::run(&mut world, Nemesis::sparing(seed), workload, times);
        world.network.digest()
    };
    let [first, again, other] = [1, 1, 2].map(|seed| seeds::run(seed, digest).unwrap());
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn a_run_of_transactions_replays_exactly() {
    check_replays(transactions::run, Durability::Memory);
}

#[test]
#[ignore = "long"]
fn a_run_of_redis_commands_replays_exactly() {
    check_replays(redis::run, Durability::Volume);
}

#[test]
#[ignore = "long"]
fn a_run_of_directories_replays_exactly() {
    check_replays(directories::run, Durability::Volume);
}
