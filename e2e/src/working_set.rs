//! A working set that grows and shrinks, and the check that a cluster follows it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, ensure};
use atoll_client::{Client, Plan};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use crate::{metric, seeded_bytes, until};

const OBJECT_BYTES: usize = 32 << 10;
const OBJECTS_PER_MIB: usize = (1 << 20) / OBJECT_BYTES;
/// An object that goes unread for longer may drop out of the active window between two reports.
const LONGEST_GAP: Duration = Duration::from_secs(4);

/// Objects that are read over and over, beside a trickle of writes. No request may fail.
pub struct WorkingSet {
    client: Client,
    in_use: AtomicUsize,
    written: AtomicUsize,
    passes: AtomicUsize,
    /// How often the passes were too slow to keep all of it in use.
    lapses: AtomicUsize,
}

impl WorkingSet {
    /// The `spec.migration` that suits it.
    pub const SETTINGS: &str = r#"{"activeWindow": "5s"}"#;
    /// The `cacheSize` that suits it, which keeps 3.5 MiB.
    pub const CACHE_SIZE: &str = "4Mi";

    /// An empty one.
    pub fn new(client: Client) -> Self {
        let (in_use, written, passes, lapses) = Default::default();
        Self { client, in_use, written, passes, lapses }
    }

    /// Keeps it in use while `script` runs, and then checks all that was ever written.
    pub async fn during(
        &self,
        script: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<()> {
        tokio::select! {
            result = script => result?,
            result = self.keep_using() => result?,
        }
        self.read(self.written.load(Relaxed)).await?;
        let notes =
            Vec::from_iter((0..self.passes.load(Relaxed)).map(|pass| format!("pass-{pass}")));
        for keys in notes.chunks(1000) {
            ensure!(
                self.client.batch_get(keys).await?.iter().all(Option::is_some),
                "a write is lost"
            );
        }
        Ok(())
    }

    /// Changes how much is in use, and waits until the cluster has done all that this calls for.
    pub async fn resize(&self, mebibytes: usize) -> anyhow::Result<Plan> {
        let count = mebibytes * OBJECTS_PER_MIB;
        for index in self.written.fetch_max(count, Relaxed)..count {
            self.client.put(key(index), seeded_bytes(index as u64, OBJECT_BYTES)).await?;
        }
        self.in_use.store(count, Relaxed);
        // With their pages, objects take an eighth more than their values.
        let expected =
            (count * OBJECT_BYTES) as u64..(count * OBJECT_BYTES * 9 / 8 + (1 << 19)) as u64;
        let is_calm = |plan: &Plan| {
            let load = plan.nodes.iter().map(|node| node.load.memory_bytes).sum();
            expected.contains(&load) && plan.steps.is_empty() && plan.waiting.is_none()
        };
        until("the cluster has followed the load", async || {
            self.client.plan().await.ok().filter(is_calm)
        })
        .await
    }

    /// Takes a cluster of one node to `most` and back. It must add and remove one at a time, and
    /// move nothing while the load is steady.
    pub async fn check_cluster_follows(&self, most: usize) -> anyhow::Result<()> {
        let nodes = async || anyhow::Ok(self.client.status().await?.nodes.len());
        let one_at_a_time = async {
            let (mut before, mut asked_before) = (1_usize, Instant::now());
            loop {
                let (asked, now) = (Instant::now(), nodes().await?);
                // The operator takes a step a second, which a slow answer can hide.
                let steps = 1 + asked_before.elapsed().as_secs() as usize;
                ensure!(
                    now <= most && now.abs_diff(before) <= steps,
                    "from {before} nodes to {now}"
                );
                (before, asked_before) = (now, asked);
                sleep(Duration::from_millis(100)).await;
            }
        };
        let script = async {
            let mut size = 0;
            while nodes().await? < most {
                size += 2;
                let plan = self.resize(size).await?;
                // One fewer could not hold it within their safe levels.
                let (safe, fewer) = (plan.nodes[0].safe.memory_bytes, plan.nodes.len() as u64 - 1);
                let load: u64 = plan.nodes.iter().map(|node| node.load.memory_bytes).sum();
                ensure!(load * 10 > fewer * safe * 9, "too many nodes: {plan:?}");
            }
            self.check_steady().await?;
            self.in_use.store(OBJECTS_PER_MIB, Relaxed);
            for fewer in (1..most).rev() {
                until("a node has gone", async || nodes().await.ok().filter(|now| *now <= fewer))
                    .await?;
            }
            self.check_steady().await
        };
        self.during(async {
            tokio::select! { result = script => result, result = one_at_a_time => result }
        })
        .await
    }

    /// A machine that is too slow to keep the load steady gets two more tries.
    async fn check_steady(&self) -> anyhow::Result<()> {
        for _ in 0..2 {
            let lapses = self.lapses.load(Relaxed);
            let Err(error) = self.check_nothing_moves().await else { return Ok(()) };
            let passes = self.passes.load(Relaxed);
            until("the pass has ended", async || {
                (self.passes.load(Relaxed) > passes).then_some(())
            })
            .await?;
            if self.lapses.load(Relaxed) == lapses {
                return Err(error);
            }
            self.resize(self.in_use.load(Relaxed) / OBJECTS_PER_MIB).await?;
        }
        self.check_nothing_moves().await
    }

    async fn check_nothing_moves(&self) -> anyhow::Result<()> {
        /// Two active windows, and longer than use takes to move a range.
        const STEADY: Duration = Duration::from_secs(11);
        let moves = async || {
            let mut counts = Vec::new();
            for node in self.client.status().await?.nodes {
                for reason in ["memory", "cpu", "use", "scale_in", "rebalance"] {
                    let series = format!("atoll_migrations_total{{reason=\"{reason}\"}}");
                    counts.push(metric(&node.metrics, &series).await?);
                }
            }
            anyhow::Ok(counts)
        };
        // A node counts a bucket once it serves it, which a read of everything waits for.
        self.read(self.in_use.load(Relaxed)).await?;
        let (began, before) = (Instant::now(), moves().await?);
        while began.elapsed() < STEADY {
            let plan = self.client.plan().await?;
            ensure!(plan.steps.is_empty(), "under a steady load: {plan:?}");
            sleep(Duration::from_millis(500)).await;
        }
        ensure!(moves().await? == before, "buckets moved under a steady load");
        Ok(())
    }

    async fn keep_using(&self) -> anyhow::Result<()> {
        let mut last_began = Instant::now();
        loop {
            let began = Instant::now();
            self.read(self.in_use.load(Relaxed)).await?;
            self.lapses.fetch_add(usize::from(last_began.elapsed() > LONGEST_GAP), Relaxed);
            last_began = began;
            self.client.put(format!("pass-{}", self.passes.load(Relaxed)), "done").await?;
            self.passes.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(700)).await;
        }
    }

    async fn read(&self, count: usize) -> anyhow::Result<()> {
        let read = async |index| {
            let object =
                self.client.get(key(index)).await?.with_context(|| key(index) + " is lost")?;
            ensure!(
                object.value == seeded_bytes(index as u64, OBJECT_BYTES),
                "{} has changed",
                key(index)
            );
            Ok(())
        };
        stream::iter(0..count).map(Ok).try_for_each_concurrent(8, read).await
    }
}

fn key(index: usize) -> String {
    format!("set-{}/{index}", index / 2)
}
