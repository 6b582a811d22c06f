//! A server under measurement, seen from outside.

use std::time::{Duration, Instant};

use anyhow::Context;
use atoll_client::NodeStatus;
use atoll_e2e::{Cluster, Reads, RedisServer};
use tokio::time::sleep;

use super::cores::status_field;

/// The unit of times in `/proc`.
const TICK: Duration = Duration::from_millis(10);
/// A server is idle if it uses a tenth of this in CPU time.
const IDLE_WINDOW: Duration = Duration::from_millis(300);
const MAX_WAIT_FOR_IDLE: Duration = Duration::from_secs(10);

pub(crate) struct Server {
    /// The Redis ports that clients spread over.
    pub(crate) addresses: Vec<String>,
    /// The process that answers at the first.
    pid: u32,
    /// All whose CPU time counts, which for a node is its whole cluster.
    pids: Vec<u32>,
    metrics: Option<String>,
}

impl Server {
    pub(crate) fn redis(redis: &RedisServer) -> Self {
        let pid = redis.pid();
        Self { addresses: vec![redis.address()], pid, pids: vec![pid], metrics: None }
    }

    /// All nodes of a cluster.
    pub(crate) async fn whole(cluster: &Cluster) -> anyhow::Result<Self> {
        let (first, _) = Self::node(cluster, 0).await?;
        let addresses = cluster.settled().await?.nodes.into_iter().flat_map(|node| node.resp);
        Ok(Self { addresses: addresses.collect(), metrics: None, ..first })
    }

    pub(crate) async fn node(
        cluster: &Cluster,
        index: usize,
    ) -> anyhow::Result<(Self, NodeStatus)> {
        let mut status = cluster.settled().await?;
        let mut pids = vec![cluster.up_pid()?];
        pids.extend(status.nodes.iter().map(|node| node.pid));
        pids.extend(status.coordinators.iter().map(|coordinator| coordinator.pid));
        let node = status.nodes.remove(index);
        let addresses = vec![node.resp.clone().context("the node has no Redis port")?];
        Ok((Self { addresses, pid: node.pid, pids, metrics: Some(node.metrics.clone()) }, node))
    }

    /// Fails if a process has been restarted.
    pub(crate) fn cpu_time(&self) -> anyhow::Result<Duration> {
        let mut ticks = 0;
        for pid in &self.pids {
            let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))
                .with_context(|| format!("process {pid} of the server has ended"))?;
            let (_, after_name) = stat.rsplit_once(") ").context("a process has no name")?;
            for user_or_system in after_name.split(' ').skip(11).take(2) {
                ticks += user_or_system.parse::<u32>()?;
            }
        }
        Ok(TICK * ticks)
    }

    pub(crate) fn resident_bytes(&self) -> anyhow::Result<f64> {
        Ok(status_field(self.pid, "VmRSS")?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }

    /// Those so far, if it is one node.
    pub(crate) async fn reads(&self) -> anyhow::Result<Option<Reads>> {
        let Some(metrics) = &self.metrics else { return Ok(None) };
        Reads::at(metrics).await.map(Some)
    }

    /// Waits for its background work, which would take the core from the next server.
    pub(crate) async fn until_idle(&self) -> anyhow::Result<()> {
        let began = Instant::now();
        while began.elapsed() < MAX_WAIT_FOR_IDLE {
            let before = self.cpu_time()?;
            sleep(IDLE_WINDOW).await;
            if self.cpu_time()? - before <= IDLE_WINDOW / 10 {
                return Ok(());
            }
        }
        eprintln!("{} is still busy after {MAX_WAIT_FOR_IDLE:?}", self.addresses[0]);
        Ok(())
    }
}
