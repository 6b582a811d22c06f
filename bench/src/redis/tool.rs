//! Runs `redis-benchmark`.

use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::process::Command;
use tokio::time::timeout;

use super::bench::{CLIENTS, VALUE_BYTES};
use crate::rig::clients::Speed;

/// It waits without end for a server that does not answer.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Its test of `GET`, on keys drawn from the first `keys`.
#[derive(Clone, Copy)]
pub(super) struct Test {
    pub(super) pipeline: usize,
    pub(super) keys: u32,
}

impl Test {
    pub(super) async fn run(self, address: &str, requests: usize) -> anyhow::Result<Speed> {
        let Self { pipeline, keys } = self;
        let (host, port) = address.rsplit_once(':').context("the address has no port")?;
        let requests = requests.next_multiple_of(CLIENTS * pipeline);
        let args = format!(
            "-h {host} -p {port} -t get -c {CLIENTS} -P {pipeline} -d {VALUE_BYTES} -r {keys} -n {requests} --csv"
        );
        let mut command = Command::new("redis-benchmark");
        let output = timeout(TIMEOUT, command.args(args.split(' ')).kill_on_drop(true).output())
            .await
            .with_context(|| format!("redis-benchmark {args}"))?
            .context("cannot run redis-benchmark; see e2e/redis/install")?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "redis-benchmark {args}: {stderr}");

        let report = String::from_utf8(output.stdout)?.replace('"', "");
        let column = |wanted| {
            let (names, values) = report.trim().split_once('\n')?;
            let mut columns = names.split(',').zip(values.split(','));
            columns.find(|(name, _)| *name == wanted)?.1.parse().ok()
        };
        let read = || {
            Some(Speed {
                requests: requests as f64,
                per_second: column("rps")?,
                median_ms: column("p50_latency_ms")?,
                p99_ms: column("p99_latency_ms")?,
                slowest_ms: column("max_latency_ms")?,
            })
        };
        read().with_context(|| format!("cannot read the report of redis-benchmark: {report}"))
    }
}
