//! Clients that read, write, compare-and-swap and delete a few keys, and record what they saw.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use atoll_client::{Client, Error, Version};
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::history::{Call, History, Op, Stored};
use crate::network::Network;
use crate::world::{NODES, OUTSIDE, World};

/// Flat keys, and keys that share pages.
pub(crate) const KEYS: [&str; 12] =
    ["a", "b", "c", "d", "e", "f", "x/1", "x/2", "x/3", "y/1", "y/2", "{t}1"];
/// Enough that a client which waits for one key does not leave a node idle.
const CLIENTS: u64 = 16;

#[derive(Default)]
struct Shared {
    calls: Mutex<Vec<Call>>,
    /// Counts calls and returns. All clients run on one thread, so this is their real order.
    clock: AtomicI64,
    finishing: AtomicBool,
}

pub(crate) struct Workload {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
}

pub(crate) async fn connect(
    network: &Network,
    address: &str,
    direct: bool,
    timeout: Duration,
) -> Client {
    loop {
        let builder = Client::builder(address).dialer(network.dialer(OUTSIDE));
        match builder.direct(direct).timeout(timeout).connect().await {
            Ok(client) => return client,
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

pub(crate) fn start(world: &World, seed: u64) -> Workload {
    let shared = Arc::new(Shared::default());
    let client = |id| {
        let (network, shared) = (world.network.clone(), shared.clone());
        world.spawn(async move {
            // Most keep to one node, which then answers from its copies. Half only read, and give
            // up soon, so that they go on reading from a node that is cut off.
            let only_reads = id % 2 == 0;
            let timeout = if only_reads {
                Duration::from_millis(100)
            } else {
                Duration::from_secs(if id == 1 { 1 } else { 8 })
            };
            let client =
                connect(&network, NODES[id as usize % NODES.len()], id >= 13, timeout).await;
            let rng = StdRng::seed_from_u64(seed * 100 + id);
            User { id, client, rng, shared, seen: Default::default(), writes: 0 }
                .run(only_reads)
                .await;
        })
    };
    Workload { clients: (0..CLIENTS).map(client).collect(), shared }
}

impl Workload {
    pub(crate) fn finish(&self) {
        self.shared.finishing.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.clients.iter().all(JoinHandle::is_finished)
    }

    pub(crate) fn history(self) -> History {
        for client in self.clients {
            futures::executor::block_on(client).expect("a client panicked");
        }
        History(std::mem::take(&mut self.shared.calls.lock()))
    }
}

struct User {
    id: u64,
    client: Client,
    rng: StdRng,
    shared: Arc<Shared>,
    /// What it last read of each key, to base conditions on.
    seen: [Option<Stored>; KEYS.len()],
    writes: u64,
}

impl User {
    async fn run(mut self, only_reads: bool) {
        while !self.shared.finishing.load(Ordering::Relaxed) {
            sleep(Duration::from_millis(self.rng.random_range(0..80))).await;
            let key = self.rng.random_range(0..KEYS.len());
            match self.rng.random_range(0..if only_reads { 4 } else { 10 }) {
                0..3 => _ = self.read(key).await,
                3 => self.list(key).await,
                4..7 => self.write(key, false).await,
                7..9 => self.write(key, true).await,
                _ => self.delete(key).await,
            }
        }
        for key in 0..KEYS.len() {
            while !self.read(key).await {}
        }
    }

    async fn read(&mut self, key: usize) -> bool {
        let called = self.tick();
        let Some(object) = answer(self.client.get(KEYS[key]).await) else { return false };
        self.seen[key] = object.map(|object| {
            let id = u64::from_be_bytes(object.value[..8].try_into().unwrap());
            assert!(object.value == value(id), "a value is torn");
            Stored { id, version: object.info.version.0 }
        });
        self.record(key, called, Op::Read(self.seen[key]), true);
        true
    }

    /// Reads the key from a listing, which goes past the cache.
    async fn list(&mut self, key: usize) {
        let Some((directory, _)) = KEYS[key].split_once('/') else { return };
        let called = self.tick();
        let Some(page) = answer(self.client.list(directory).page(None).await) else { return };
        let stored = page.objects.iter().find(|info| info.key == KEYS[key]).map(|info| {
            let id = u64::from_be_bytes(info.attributes[&b"id"[..]][..].try_into().unwrap());
            Stored { id, version: info.version.0 }
        });
        // A page may end early where a split has cut the directory, and then says nothing of the rest.
        if stored.is_some() || page.next_token.is_none() {
            self.record(key, called, Op::Read(stored), true);
        }
    }

    async fn write(&mut self, key: usize, conditional: bool) {
        self.writes += 1;
        let (id, called, expected) =
            (self.writes * CLIENTS + self.id, self.tick(), conditional.then_some(self.seen[key]));
        let mut put =
            self.client.put(KEYS[key], value(id)).attribute("id", id.to_be_bytes().to_vec());
        if let Some(expected) = expected {
            put = put.if_version(Version(expected.map_or(0, |stored| stored.version)));
        }
        let expected = expected.map(|stored| stored.map(|stored| stored.id));
        match put.await {
            Err(Error::Conflict { .. }) => {
                self.record(key, called, Op::Refused { expected: expected.unwrap() }, true)
            }
            result => {
                let version = answer(result).map(|version| version.0);
                self.record(key, called, Op::Put { id, expected, version }, version.is_some());
            }
        }
    }

    async fn delete(&mut self, key: usize) {
        let called = self.tick();
        let existed = answer(self.client.delete(KEYS[key]).await);
        self.record(key, called, Op::Delete { existed }, existed.is_some());
    }

    fn tick(&self) -> i64 {
        self.shared.clock.fetch_add(1, Ordering::Relaxed)
    }

    fn record(&self, key: usize, called: i64, op: Op, answered: bool) {
        let returned = answered.then(|| self.tick());
        self.shared.calls.lock().push(Call {
            client: self.id as u32,
            key: KEYS[key],
            called,
            returned,
            op,
        });
    }
}

/// A value that starts with the id of its write. Some overfill a page, and some are blobs.
fn value(id: u64) -> Vec<u8> {
    let repeats = match id / CLIENTS % 16 {
        0 => 40_000,
        1 => 12_000,
        2 | 3 => 700,
        _ => 1,
    };
    id.to_be_bytes().repeat(repeats)
}

/// An outage is the one error that the faults may cause.
pub(crate) fn answer<T>(result: Result<T, Error>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(Error::Unavailable(_)) => None,
        Err(error) => panic!("a request failed: {error}"),
    }
}
