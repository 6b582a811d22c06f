//! Whether anything keeps growing while the same keys are written again and again.

use std::fs;
use std::time::{Duration, Instant};

use atoll_client::{Client, NodeStatus};
use atoll_e2e::{Cluster, Setup, memory_bytes, seeded_bytes};
use futures::future::try_join_all;
use rand::prelude::*;
use tokio::time::{MissedTickBehavior, interval, sleep};
use walkdir::WalkDir;

use crate::figure::Figure;

/// Kinds of write: how many writers, how many keys, their size, and each writer's pause.
const WRITES: [(u64, u64, usize, Duration); 2] =
    [(10, 10_000, 1 << 10, Duration::from_millis(50)), (1, 20, 200 << 10, Duration::from_secs(1))];
const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
const MEASURES: [(&str, &str); 3] =
    [("Resident memory of all nodes", "MiB"), ("Their open files", "files"), ("The volume", "MiB")];

pub(crate) async fn measure(setup: Setup, minutes: u16) -> anyhow::Result<Vec<Figure>> {
    let cluster = Setup { s3_endpoint: None, memory: "64Mi".into(), ..setup }.start().await?;
    let (nodes, client) = (cluster.settled().await?.nodes, cluster.client().await?);
    let writers = WRITES.into_iter().flat_map(|kind| std::iter::repeat_n(kind, kind.0 as usize));
    let writers = (0..).zip(writers).map(|(seed, kind)| keep_writing(&client, seed, kind));
    let observe = async {
        let (began, mut samples) = (Instant::now(), Vec::new());
        while began.elapsed() < Duration::from_mins(minutes.into()) {
            sleep(SAMPLE_INTERVAL).await;
            samples.push(sample(&cluster, &nodes)?);
        }
        anyhow::Ok(samples)
    };
    let samples = tokio::select! {
        samples = observe => samples?,
        failure = try_join_all(writers) => return failure.map(|_| Vec::new()),
    };
    let figure = |(index, (name, unit)): (usize, (&'static str, &str))| {
        let mean =
            |part: &[[f64; 3]]| part.iter().map(|s| s[index]).sum::<f64>() / part.len() as f64;
        let sixths = Vec::from_iter(samples.chunks(samples.len().div_ceil(6)).map(mean));
        let (middle, last) = (sixths[2..4].iter().sum::<f64>(), sixths[4..].iter().sum::<f64>());
        let shown = Vec::from_iter(sixths.iter().map(|mean| format!("{mean:.0}"))).join(", ");
        Figure {
            name,
            measured: format!(
                "the last third has {:.2} of the middle one ({shown} {unit})",
                last / middle
            ),
            target: "at most 1.1",
            is_met: last <= 1.1 * middle,
        }
    };
    Ok(MEASURES.into_iter().enumerate().map(figure).collect())
}

async fn keep_writing(
    client: &Client,
    seed: u64,
    (_, keys, size, pause): (u64, u64, usize, Duration),
) -> anyhow::Result<()> {
    let (mut rng, mut pace) = (StdRng::seed_from_u64(seed), interval(pause));
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        pace.tick().await;
        let [written, read] = [(); 2]
            .map(|()| rng.random_range(0..keys))
            .map(|key| format!("{size}/{}/{key}", key % 100));
        client.put(written, seeded_bytes(rng.random(), size)).await?;
        client.get(read).await?;
    }
}

/// It fails if a node has been restarted, which would have hidden its growth.
fn sample(cluster: &Cluster, nodes: &[NodeStatus]) -> anyhow::Result<[f64; 3]> {
    let (mut memory, mut files) = (0, 0);
    for node in nodes {
        memory += memory_bytes(node.pid)?;
        files += fs::read_dir(format!("/proc/{}/fd", node.pid))?.count();
    }
    let entries = WalkDir::new(cluster.dir().join("volume")).into_iter().flatten();
    let volume: u64 =
        entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum();
    Ok([(memory >> 20) as f64, files as f64, (volume >> 20) as f64])
}
