//! Transactions, sessions, locks, watches and backups, from home and from both remote groups, under the same
//! faults and with messages overtaking each other.

mod backups;
mod bank;
mod lists;
mod locks;
mod serial;
mod watcher;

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
use crate::world::{ANY_FAR, NODES, STRICT, World};

/// Where clients connect.
const ENDPOINTS: [&str; 6] = [NODES[0], NODES[1], NODES[2], ANY_FAR, ANY_FAR, STRICT];

/// One client's part in the test.
struct User {
    id: u64,
    client: Client,
    /// Whether its plain reads have only the promises of a session.
    has_session: bool,
    rng: StdRng,
    finishing: Arc<AtomicBool>,
}

impl User {
    /// Pauses, and returns whether to go on.
    async fn goes_on(&mut self) -> bool {
        sleep(Duration::from_millis(self.rng.random_range(0..200))).await;
        !self.finishing.load(Ordering::Relaxed)
    }
}

/// Returns every anomaly, and a line on how much was done.
async fn workload(
    network: Network,
    seed: u64,
    finishing: Arc<AtomicBool>,
) -> (Vec<String>, String) {
    let users = async |ids: std::ops::Range<u64>| {
        let user = async |id| {
            let endpoint = ENDPOINTS[id as usize % ENDPOINTS.len()];
            // Some give up soon, which leaves commits in doubt and goes on reading where it is cut off.
            let timeout = Duration::from_millis(if id / 6 == 1 { 400 } else { 6000 });
            let client = connect(&network, endpoint, id % 2 == 0, timeout).await;
            let rng = StdRng::seed_from_u64(seed * 100 + id);
            User { id, client, has_session: endpoint == ANY_FAR, rng, finishing: finishing.clone() }
        };
        join_all(ids.map(user)).await
    };
    let judge = connect(&network, NODES[0], true, Duration::from_secs(120)).await;
    bank::open(&judge).await;
    let (history, bank, locks, watched, backups) = tokio::join!(
        async { lists::run(users(0..12).await, &judge).await },
        async { bank::run(users(12..18).await, &judge).await },
        async { locks::run(users(19..22).await).await },
        async { watcher::run(users(24..25).await.remove(0)).await },
        async { backups::run(users(30..32).await).await },
    );
    assert!(
        history.committed() > 100 && bank.1 > 20 && locks.1 > 5 && backups.1 > 2,
        "seed {seed}: the cluster hardly served"
    );
    let summary = format!(
        "{history}; {} transfers; {} locks; {} changes watched; {} backups",
        bank.1,
        locks.1,
        watched.len(),
        backups.1
    );
    let anomalies = [
        history.anomaly(),
        history.broken_session(),
        bank.0,
        locks.0,
        backups.0,
        watcher::anomaly(&watched, &history),
    ];
    (anomalies.into_iter().flatten().collect(), summary)
}

fn run(seed: u64, duration: Duration) -> Vec<String> {
    let (mut world, finishing) = (World::with_remote_groups(seed), Arc::<AtomicBool>::default());
    let workload = world.spawn(workload(world.network.clone(), seed, finishing.clone()));
    let (network, mut rng) = (world.network.clone(), StdRng::seed_from_u64(seed));
    world.spawn(async move {
        loop {
            network.shuffle(rng.random());
            sleep(Duration::from_millis(if rng.random_bool(0.002) { 300 } else { 6 })).await;
        }
    });
    let mover = Mover::start(&world, seed);
    Nemesis::new(seed).run(&mut world, duration);
    mover.finish();
    world.heal();
    finishing.store(true, Ordering::Relaxed);
    let (anomalies, summary) = world.finish(workload).unwrap();
    println!("seed {seed}: {summary}");
    anomalies
}

#[test]
fn transactions_are_strictly_serializable_and_sessions_locks_and_watches_keep_their_promises() {
    for seed in crate::seeds(0..3) {
        let anomalies = run(seed, Duration::from_secs(40));
        assert!(anomalies.is_empty(), "seed {seed}: {anomalies:#?}");
    }
}

#[test]
fn without_validation_updates_are_lost() {
    remove_on_this_thread(Some(Safeguard::Validation));
    let anomalies = run(0, Duration::from_secs(15)).join("\n");
    assert!(anomalies.contains("is lost") && anomalies.contains("the total is"), "{anomalies}");
}

#[test]
fn without_the_freeze_a_backup_shows_no_instant() {
    remove_on_this_thread(Some(Safeguard::Freeze));
    let is_caught = |seed| run(seed, Duration::from_secs(20)).join("\n").contains("a backup has");
    assert!((0..10).any(is_caught));
}
