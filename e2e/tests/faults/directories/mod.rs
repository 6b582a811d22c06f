//! Directories, renames, links and queries, under the same faults and with buckets on the move.

mod hazards;
mod model;
mod queries;
mod tree;
mod upkeep;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_client::Client;
use atoll_node::sabotage::{Safeguard, remove_on_this_thread};
use futures::future::join_all;
use rand::prelude::*;
use tokio::time::sleep;

use crate::mover::Mover;
use crate::nemesis::Nemesis;
use crate::network::Network;
use crate::workload::connect;
use crate::world::{NODES, STRICT, World};

const ENDPOINTS: [&str; 4] = [NODES[0], NODES[1], NODES[2], STRICT];
/// Where buckets are cut, so that some directories lie in several.
const CUTS: [&str; 7] = ["t0/a/x", "t0/b/y", "t1/a/c/y", "t1/b/x", "q/d0/k3", "q/d1/k1", "race/x"];
/// Every request gets its answer in the end, so none stays in doubt.
const PATIENCE: Duration = Duration::from_secs(250);

thread_local! {
    /// Counts calls and returns. All clients run on one thread, so this is their real order.
    static CLOCK: Cell<i64> = const { Cell::new(0) };
}

fn tick() -> i64 {
    CLOCK.replace(CLOCK.get() + 1)
}

/// One client's part in the test.
struct User {
    id: u64,
    client: Client,
    rng: StdRng,
    finishing: Arc<AtomicBool>,
}

impl User {
    /// Pauses for up to so long, and returns whether to go on.
    async fn goes_on(&mut self, most_ms: u64) -> bool {
        sleep(Duration::from_millis(self.rng.random_range(0..most_ms))).await;
        !self.finishing.load(Ordering::Relaxed)
    }
}

/// What one part has found wrong, if anything, and how many things it has checked.
type Finding = (Option<String>, usize);

async fn workload(
    network: Network,
    seed: u64,
    finishing: Arc<AtomicBool>,
) -> Vec<(&'static str, Finding)> {
    let users = async |ids: std::ops::Range<u64>| {
        let user = async |id| {
            let endpoint = ENDPOINTS[id as usize % ENDPOINTS.len()];
            let client = connect(&network, endpoint, id % 3 == 0, PATIENCE).await;
            User {
                id,
                client,
                rng: StdRng::seed_from_u64(seed * 100 + id),
                finishing: finishing.clone(),
            }
        };
        join_all(ids.map(user)).await
    };
    let (first, second, races, expiries, links, queries) = tokio::join!(
        async { tree::run("t0/", users(0..4).await).await },
        async { tree::run("t1/", users(4..8).await).await },
        async { hazards::remove_and_make_below(users(8..10).await).await },
        async { hazards::change_and_write_below(users(10..14).await).await },
        async { hazards::switch_a_link(users(14..17).await).await },
        async { queries::run(&network, users(17..22).await).await },
    );
    let names = ["tree", "tree", "races", "expiries", "links", "queries"];
    names.into_iter().zip([first, second, races, expiries, links, queries]).collect()
}

fn run(seed: u64, duration: Duration) -> Vec<String> {
    let (mut world, finishing) = (World::with_remote_groups(seed), Arc::<AtomicBool>::default());
    let workload = world.spawn(workload(world.network.clone(), seed, finishing.clone()));
    let mover = Mover::around(&world, seed, &CUTS);
    // A change of the rules needs every owner, so some calm lets many meet each other.
    world.run_for(duration / 8);
    Nemesis::new(seed).run(&mut world, duration);
    mover.finish();
    world.heal();
    finishing.store(true, Ordering::Relaxed);
    let findings = world.finish(workload).unwrap();
    let counts = Vec::from_iter(findings.iter().map(|(name, (_, count))| (*name, *count)));
    println!("seed {seed}: {counts:?}");
    assert!(counts.iter().all(|(_, count)| *count > 2), "seed {seed}: the cluster hardly served");
    findings
        .into_iter()
        .filter_map(|(name, (anomaly, _))| Some(format!("{name}: {}", anomaly?)))
        .collect()
}

#[test]
fn directories_and_queries_keep_to_their_models_and_neither_hazard_shows() {
    for seed in crate::seeds(0..3) {
        let anomalies = run(seed, Duration::from_secs(32));
        assert!(anomalies.is_empty(), "seed {seed}: {}", anomalies.join("\n"));
    }
}

fn check_fails_without(safeguard: Safeguard, part: &str) {
    remove_on_this_thread(Some(safeguard));
    let shows =
        |seed| run(seed, Duration::from_secs(16)).iter().any(|found| found.starts_with(part));
    assert!((0..10).any(shows));
}

#[test]
fn without_recalling_pages_a_rename_is_not_linearizable() {
    check_fails_without(Safeguard::Recall, "tree");
}

#[test]
fn without_asking_the_owners_a_query_misses_a_write() {
    check_fails_without(Safeguard::Marks, "queries");
}
