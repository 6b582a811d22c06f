//! Clients that read, write, compare-and-swap and delete a few keys, and record what they saw.

mod history;

use std::sync::Arc;
use std::time::Duration;

use atoll_client::{Error, Version};
use futures::future::join_all;
use rand::prelude::*;

use self::history::{Call, History, Op, Stored};
use super::{Report, Site, User, answer, tick};

/// Flat keys, and keys that share pages.
pub const KEYS: [&str; 12] =
    ["a", "b", "c", "d", "e", "f", "x/1", "x/2", "x/3", "y/1", "y/2", "{t}1"];
/// Enough that a client which waits for one key does not leave a node idle.
const CLIENTS: u64 = 16;

/// Checks that each key's history is linearizable. In the end each client reads every key.
pub async fn run(site: Arc<Site>) -> Report {
    // Most keep to one node, which then answers from its copies. Half only read, and give up soon,
    // so that they go on reading from a node that is cut off.
    let way = |id: u64| {
        let timeout_ms = match id {
            _ if only_reads(id) => 100,
            1 => 1000,
            _ => 8000,
        };
        (&*site.nodes[id as usize % site.nodes.len()], id >= 13, Duration::from_millis(timeout_ms))
    };
    let recorder = |user| Recorder { user, calls: Vec::new(), seen: Default::default(), writes: 0 };
    let users = site.users(0..CLIENTS, way).await.into_iter().map(recorder);
    let history = History(join_all(users.map(Recorder::run)).await.into_iter().flatten().collect());
    Report::of([("registers", (history.anomaly(), history.answered()))])
}

fn only_reads(id: u64) -> bool {
    id.is_multiple_of(2)
}

struct Recorder {
    user: User,
    calls: Vec<Call>,
    /// What it last read of each key, to base conditions on.
    seen: [Option<Stored>; KEYS.len()],
    writes: u64,
}

impl Recorder {
    async fn run(mut self) -> Vec<Call> {
        while self.user.goes_on(80).await {
            let key = self.user.rng.random_range(0..KEYS.len());
            match self.user.rng.random_range(0..if only_reads(self.user.id) { 4 } else { 10 }) {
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
        self.calls
    }

    fn key(&self, key: usize) -> String {
        self.user.site.key(KEYS[key])
    }

    async fn read(&mut self, key: usize) -> bool {
        let called = tick();
        let Some(object) = answer(self.user.client.get(self.key(key)).await) else { return false };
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
        let own = self.key(key);
        let Some((directory, _)) = own.split_once('/') else { return };
        let called = tick();
        let Some(page) = answer(self.user.client.list(directory).page(None).await) else { return };
        let stored = page.objects.iter().find(|info| info.key == own).map(|info| {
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
            (self.writes * CLIENTS + self.user.id, tick(), conditional.then_some(self.seen[key]));
        let mut put = self
            .user
            .client
            .put(self.key(key), value(id))
            .attribute("id", id.to_be_bytes().to_vec());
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
        let called = tick();
        let existed = answer(self.user.client.delete(self.key(key)).await);
        self.record(key, called, Op::Delete { existed }, existed.is_some());
    }

    fn record(&mut self, key: usize, called: i64, op: Op, answered: bool) {
        let returned = answered.then(tick);
        self.calls.push(Call { client: self.user.id as u32, key: KEYS[key], called, returned, op });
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
