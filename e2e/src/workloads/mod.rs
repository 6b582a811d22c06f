//! Clients that use a cluster under faults, and check what they saw. The fault tests run them in
//! simulated time, and `atoll-bench chaos` on real processes.
//!
//! A request that fails for any cause but an outage is a panic.
#![allow(clippy::unwrap_used)]

pub mod directories;
pub mod mover;
pub mod redis;
pub mod registers;
mod serial;
pub mod transactions;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::password::Login;
use atoll_client::{Client, Error};
use futures::future::join_all;
use rand::prelude::*;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// The cluster must have this one.
pub const LEASE: Duration = Duration::from_secs(2);

/// A cluster, and one run of a workload on it.
#[derive(Clone, Default)]
pub struct Site {
    /// For clients, and for calls in the operator's place.
    pub dialer: Dialer,
    /// That of clients.
    pub password: Option<String>,
    /// That of peers.
    pub peer: Login,
    /// The addresses of at least three home nodes.
    pub nodes: Vec<String>,
    /// Those of the coordinators.
    pub coordinators: Vec<String>,
    /// That of a remote group with `Session`.
    pub far: String,
    /// That of a remote group that is linearizable.
    pub strict: String,
    /// The Redis ports of nodes, at home and in remote groups.
    pub redis: Vec<String>,
    /// What every key of this run begins with. It has no `/`.
    pub prefix: String,
    /// Fixes what the clients do.
    pub seed: u64,
    /// Tells the clients to finish. The faults must have ended.
    pub finishing: CancellationToken,
}

/// What a run has found.
#[derive(Debug, Default)]
pub struct Report {
    /// Each breaks a promise.
    pub anomalies: Vec<String>,
    /// How much of each kind was checked.
    pub counts: Vec<(&'static str, usize)>,
}

/// What one part has found wrong, if anything, and how many things it has checked.
type Finding = (Option<String>, usize);

impl Report {
    fn of(findings: impl IntoIterator<Item = (&'static str, Finding)>) -> Self {
        let mut report = Self::default();
        for (name, (anomaly, count)) in findings {
            report.anomalies.extend(anomaly.map(|anomaly| format!("{name}: {anomaly}")));
            report.counts.push((name, count));
        }
        report
    }

    /// How much was checked under a name.
    pub fn count(&self, name: &str) -> usize {
        self.counts.iter().filter(|(own, _)| *own == name).map(|(_, count)| count).sum()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.counts.iter().map(|(name, count)| format!("{name} {count}"));
        f.write_str(&Vec::from_iter(counts).join(", "))
    }
}

impl Site {
    /// Tries until it has connected.
    pub async fn connect(&self, address: &str, direct: bool, timeout: Duration) -> Client {
        loop {
            let mut builder = Client::builder(address).dialer(self.dialer.clone());
            if let Some(password) = &self.password {
                builder = builder.password(password);
            }
            match builder.direct(direct).timeout(timeout).connect().await {
                Ok(client) => return client,
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// A key or a path of this run.
    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// `way` gives a user's endpoint, whether it goes straight to owners, and its timeout.
    async fn users<'a>(
        self: &'a Arc<Self>,
        ids: Range<u64>,
        way: impl Fn(u64) -> (&'a str, bool, Duration),
    ) -> Vec<User> {
        let user = async |(id, (endpoint, direct, timeout))| User {
            id,
            client: self.connect(endpoint, direct, timeout).await,
            has_session: endpoint == self.far,
            rng: StdRng::seed_from_u64(self.seed * 100 + id),
            site: self.clone(),
        };
        join_all(Vec::from_iter(ids.map(|id| user((id, way(id)))))).await
    }
}

/// One client's part in a run.
struct User {
    id: u64,
    client: Client,
    /// Whether its plain reads have only the promises of a session.
    has_session: bool,
    rng: StdRng,
    site: Arc<Site>,
}

impl User {
    /// Pauses for up to so long, and returns whether to go on.
    async fn goes_on(&mut self, most_ms: u64) -> bool {
        sleep(Duration::from_millis(self.rng.random_range(0..most_ms))).await;
        !self.site.finishing.is_cancelled()
    }
}

/// The place of a call or a return in the order of them all.
fn tick() -> i64 {
    static CLOCK: AtomicI64 = AtomicI64::new(1);
    CLOCK.fetch_add(1, Ordering::SeqCst)
}

/// An outage is the one error that the faults may cause.
fn answer<T>(result: Result<T, Error>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(Error::Unavailable(_)) => None,
        Err(error) => panic!("a request failed: {error}"),
    }
}
