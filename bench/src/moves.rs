//! What moves cost a running load, and how soon ownership follows a hot spot.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Context;
use atoll_client::{Client, NodeStatus};
use atoll_e2e::{Leader, Reads, Setup, seeded_bytes, until};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;
use tokio::time::sleep;

use crate::figure::Figure;

const OBJECTS: usize = 12_000;
const OBJECT_BYTES: usize = 4096;
const READERS: u64 = 6;
const WRITERS: u64 = 2;
/// The share of reads from memory is taken over this long from the start of a move.
const WINDOW: Duration = Duration::from_secs(2);
const ROUNDS: usize = 3;

pub(crate) async fn measure(setup: Setup) -> anyhow::Result<Vec<Figure>> {
    let mut figures = cost_of_moves(setup.clone()).await?;
    let cluster = Setup { migration: "{}".into(), ..setup }.start().await?;
    let nodes = cluster.settled().await?.nodes;
    let leader = Leader::of(&cluster.client().await?).await?;
    leader.until_writes_are_local(&nodes[0], 10).await?;
    let shift = leader.until_writes_are_local(&nodes[1], 10).await?;
    figures.push(Figure {
        name: "From a hot spot's shift until 90% of its writes are local",
        measured: format!("{shift:.1?}"),
        target: "at most 30 s",
        is_met: shift <= Duration::from_secs(30),
    });
    Ok(figures)
}

async fn cost_of_moves(setup: Setup) -> anyhow::Result<Vec<Figure>> {
    let cluster = setup.start().await?;
    let (client, nodes) = (cluster.client().await?, cluster.settled().await?.nodes);
    let write = async |index| {
        client.put(key(index), seeded_bytes(index as u64, OBJECT_BYTES)).await.map(drop)
    };
    stream::iter(0..OBJECTS).map(Ok).try_for_each_concurrent(64, write).await?;
    let read = async |index| client.get(key(index)).await.map(drop);
    stream::iter(0..OBJECTS).map(Ok).try_for_each_concurrent(16, read).await?;

    let (leader, slowest) = (Leader::of(&client).await?, Cell::new(Duration::ZERO));
    let script = async {
        let still = memory_share(&nodes, async { Ok(()) }).await?;
        let (slowest_still, mut worst) = (slowest.take(), still);
        for round in 0..ROUNDS {
            let [a, b] = [round, round + 1].map(|index| nodes[index % nodes.len()].name.as_str());
            // Splits, then whole buckets and the merges that follow, then a first share.
            worst = worst.min(memory_share(&nodes, leader.move_halves(a, b)).await?);
            worst = worst.min(memory_share(&nodes, async { Ok(client.drain(a).await?) }).await?);
            worst =
                worst.min(memory_share(&nodes, async { Ok(client.undo_drain(a).await?) }).await?);
            let is_settled = async || {
                leader.table().await.ok()?.buckets.iter().all(|b| b.is_settled()).then_some(())
            };
            until("all buckets are settled", is_settled).await?;
        }
        anyhow::Ok((still, worst, slowest_still))
    };
    let load =
        try_join_all((0..READERS + WRITERS).map(|seed| keep_asking(&client, seed, &slowest)));
    let (still, worst, slowest_still) = tokio::select! {
        result = script => result?,
        result = load => return result.map(|_| Vec::new()),
    };
    let (slowest, drop) = (slowest.get(), (still - worst) * 100.0);
    Ok(vec![
        Figure {
            name: "Slowest request during moves",
            measured: format!("{slowest:.0?}, and {slowest_still:.0?} without any"),
            target: "at most 250 ms",
            is_met: slowest <= Duration::from_millis(250),
        },
        Figure {
            name: "Drop in reads from memory during a move",
            measured: format!("{drop:.1} points, from {:.1}%", still * 100.0),
            target: "at most 5",
            is_met: drop <= 5.0,
        },
    ])
}

/// The share of reads from memory while `change` runs, and for the rest of the window.
async fn memory_share(
    nodes: &[NodeStatus],
    change: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<f64> {
    let reads = async || try_join_all(nodes.iter().map(|node| Reads::at(&node.metrics))).await;
    let before = reads().await?;
    tokio::join!(change, sleep(WINDOW)).0?;
    let during = Vec::from_iter(
        reads().await?.into_iter().zip(before).map(|(now, before)| now.since(before)),
    );
    let sum = |of: fn(&Reads) -> f64| during.iter().map(of).sum::<f64>();
    Ok(1.0 - sum(|reads| reads.volume) / sum(|reads| reads.total()))
}

/// Writers have keys of their own, so that a miss is a move's doing.
async fn keep_asking(client: &Client, seed: u64, slowest: &Cell<Duration>) -> anyhow::Result<()> {
    let mut rng = StdRng::seed_from_u64(seed);
    loop {
        let (index, began) = (rng.random_range(0..OBJECTS), Instant::now());
        if seed < READERS {
            client.get(key(index)).await?.context("an object is missing")?;
        } else {
            client.put(format!("written-{}/key", index % 500), vec![0; 100]).await?;
        }
        slowest.set(slowest.get().max(began.elapsed()));
        sleep(Duration::from_millis(2)).await;
    }
}

fn key(index: usize) -> String {
    format!("read-{}/{index}", index / 20)
}
