//! Clients of the Redis port, at home and in both remote groups: `pipelines`, transactions with
//! `watches`, and `groups` of keys that `MSET` writes together.

mod connection;
mod groups;
mod pipelines;
mod watches;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::prelude::*;
use tokio::time::sleep;

pub use self::connection::{Connection, Words, words};
use super::{LEASE, Report, Site};
use crate::RedisReply;

/// Keys of all three parts, for a mover to move.
pub const KEYS: [&str; 8] = ["p0", "p3", "pd/1", "w-0-0", "w-2-1", "g0-0", "g0-3", "g1-1"];
/// The longest pause between two steps of a client.
const PAUSE_MS: u64 = 300;
/// Longer than a node tries to get a command through.
const PATIENCE: Duration = Duration::from_secs(30);

/// Checks that each connection's commands take effect once and in order, and that no transaction
/// and no `MSET` is lost or torn.
pub async fn run(site: Arc<Site>) -> Report {
    let users = |ids: Range<u64>| Vec::from_iter(ids.map(|id| User::new(&site, id)));
    let (pipelines, watches, groups) = tokio::join!(
        pipelines::run(&site, users(0..5)),
        watches::run(&site, users(5..11)),
        groups::run(&site, users(11..16)),
    );
    Report::of([("pipelined appends", pipelines), ("EXECs", watches), ("MSETs", groups)])
}

/// One client, which connects anew to any node when its connection has ended.
struct User {
    id: u64,
    rng: StdRng,
    site: Arc<Site>,
    connection: Option<Connection>,
    /// How many connections it has had.
    connections: u64,
}

/// How a write has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Made,
    NotMade,
    InDoubt,
}

impl User {
    fn new(site: &Arc<Site>, id: u64) -> Self {
        let rng = StdRng::seed_from_u64(site.seed * 100 + id);
        Self { id, rng, site: site.clone(), connection: None, connections: 0 }
    }

    /// Pauses, and returns whether to go on.
    async fn goes_on(&mut self) -> bool {
        sleep(Duration::from_millis(self.rng.random_range(0..PAUSE_MS))).await;
        // Otherwise it would stay with the first node that is spared.
        if self.rng.random_bool(0.03) {
            self.connection = None;
        }
        !self.site.finishing.is_cancelled()
    }

    /// Sends commands in one piece, and returns the replies that come. It keeps its connection
    /// through errors, as real clients do.
    async fn call(&mut self, commands: &[Words]) -> Vec<RedisReply> {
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
    async fn snapshot(&mut self, keys: &[String]) -> Option<Vec<Vec<u8>>> {
        let command = words(["MGET"].into_iter().chain(keys.iter().map(String::as_str)));
        match answer(self.call(&[command]).await.first())? {
            RedisReply::Array(values) => Some(values.iter().map(value).collect()),
            other => panic!("MGET has replied {other:?}"),
        }
    }
}

/// The values of some keys, once the writes that were in doubt have had their time.
async fn last_values(site: &Arc<Site>, keys: &[String]) -> Vec<Vec<u8>> {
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

fn value(reply: &RedisReply) -> Vec<u8> {
    match reply {
        RedisReply::Bulk(bytes) => bytes.clone(),
        RedisReply::Nil => Vec::new(),
        other => panic!("{other:?} is no value"),
    }
}

/// An outage and a full volume give the only errors that the faults may cause.
fn answer(reply: Option<&RedisReply>) -> Option<&RedisReply> {
    let RedisReply::Error(text) = reply? else { return reply };
    let is_excused = ["ERR ", "LOADING ", "OOM ", "EXECABORT "].iter().any(|c| text.starts_with(c));
    assert!(is_excused, "a command has failed: {text}");
    None
}

/// An error is taken at its word: unless it says otherwise, the write must never show.
fn fate(reply: Option<&RedisReply>) -> Fate {
    match (answer(reply), reply) {
        (Some(RedisReply::NilArray), _) => Fate::NotMade,
        (Some(_), _) => Fate::Made,
        (_, Some(RedisReply::Error(text))) if !text.contains("may or may not") => Fate::NotMade,
        _ => Fate::InDoubt,
    }
}

/// The ids that a value is a row of.
fn ids(value: &[u8]) -> Vec<u64> {
    value.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}
