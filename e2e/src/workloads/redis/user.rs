//! A client of the Redis port that goes on through faults.

use std::sync::Arc;
use std::time::Duration;

use rand::prelude::*;
use tokio::time::sleep;

use super::connection::{Connection, Words, words};
use super::replies::{answer, value};
use crate::RedisReply;
use crate::workloads::{LEASE, Site};

/// The longest pause between two steps of a client.
const PAUSE_MS: u64 = 300;
/// Longer than a node tries to get a command through.
const PATIENCE: Duration = Duration::from_secs(30);

/// One client, which connects anew to any node when its connection has ended.
pub(super) struct User {
    pub(super) id: u64,
    pub(super) rng: StdRng,
    pub(super) site: Arc<Site>,
    pub(super) connection: Option<Connection>,
    /// How many connections it has had.
    pub(super) connections: u64,
}

impl User {
    pub(super) fn new(site: &Arc<Site>, id: u64) -> Self {
        let rng = StdRng::seed_from_u64(site.seed * 100 + id);
        Self { id, rng, site: site.clone(), connection: None, connections: 0 }
    }

    /// Pauses, and returns whether to go on.
    pub(super) async fn goes_on(&mut self) -> bool {
        sleep(Duration::from_millis(self.rng.random_range(0..PAUSE_MS))).await;
        // Otherwise it would stay with the first node that is spared.
        if self.rng.random_bool(0.03) {
            self.connection = None;
        }
        !self.site.finishing.is_cancelled()
    }

    /// Sends commands in one piece, and returns the replies that come. It keeps its connection
    /// through errors, as real clients do.
    pub(super) async fn call(&mut self, commands: &[Words]) -> Vec<RedisReply> {
        if self.connection.is_none() {
            let address = self.site.redis.choose(&mut self.rng).unwrap();
            self.connection = Connection::open(&self.site, address).await;
            self.connections += 1;
        }
        let Some(connection) = &mut self.connection else { return Vec::new() };
        // Some give up soon, which leaves writes on their way.
        let patience = if self.id.is_multiple_of(2) { PATIENCE } else { LEASE / 4 };
        let replies = connection.call(commands, patience).await;
        if replies.len() < commands.len() {
            self.connection = None;
        }
        replies
    }

    /// The values of some keys at one instant. An absent one is empty.
    pub(super) async fn snapshot(&mut self, keys: &[String]) -> Option<Vec<Vec<u8>>> {
        let command = words(["MGET"].into_iter().chain(keys.iter().map(String::as_str)));
        match answer(self.call(&[command]).await.first())? {
            RedisReply::Array(values) => Some(values.iter().map(value).collect()),
            other => panic!("MGET has replied {other:?}"),
        }
    }
}

/// The values of some keys, once the writes that were in doubt have had their time.
pub(super) async fn last_values(site: &Arc<Site>, keys: &[String]) -> Vec<Vec<u8>> {
    sleep(LEASE * 6).await;
    let mut judge = User::new(site, 98);
    for _ in 0..100 {
        match judge.snapshot(keys).await {
            Some(values) => return values,
            None => judge.goes_on().await,
        };
    }
    panic!("the keys cannot be read after the faults have ended");
}
