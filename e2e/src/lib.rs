//! Runs whole clusters of real processes, for the tests here and for `atoll-bench`.
//!
//! Internal to Atoll. Everything ends when its handle is dropped.

mod authority;
mod cluster;
mod far_site;
mod ownership;
mod ports;
mod redis;
mod relay;
mod s3_proxy;
mod second_pass;
mod watch;
mod working_set;
pub mod workloads;

use std::time::Duration;

use anyhow::bail;
use rand::prelude::*;
use tokio::time::{Instant, sleep};

pub use self::authority::Authority;
pub use self::cluster::{Cluster, Setup, signal};
pub use self::far_site::{FarMember, FarSite};
pub use self::ownership::Leader;
pub use self::ports::PortBlock;
pub use self::redis::{RedisConnection, RedisReply, RedisServer};
pub use self::relay::relay_slowly;
pub use self::s3_proxy::{Requests, S3Proxy, Weather};
pub use self::second_pass::SecondPass;
pub use self::watch::{Reads, code_bytes, http_get, memory_bytes, metric, peak_memory_bytes};
pub use self::working_set::WorkingSet;

/// Long enough for a loaded machine. Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `check` gives a value. `what` completes "timed out waiting until".
pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> anyhow::Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = check().await {
            return Ok(value);
        }
        if Instant::now() > deadline {
            bail!("timed out waiting until {what}");
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// Bytes that depend on the seed alone, and do not compress.
pub fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
