//! How long the keys of a failed owner take no writes.

use std::time::{Duration, Instant};

use atoll_client::Client;
use atoll_e2e::{Cluster, Setup, signal, until};
use futures::future::try_join_all;
use nix::sys::signal::Signal::{self, SIGCONT, SIGKILL, SIGSTOP};

use crate::figure::Figure;

/// Enough that every bucket has some.
const KEYS: usize = 256;
/// Writes to each key before the signal, so that the successors have a log to replay.
const WARM_UP_WRITES: usize = 20;

pub(crate) async fn measure(setup: Setup, rounds: u8) -> anyhow::Result<Vec<Figure>> {
    let cluster = setup.start().await?;
    let mut figures = Vec::new();
    for (name, signal, limit, target) in [
        ("SIGKILL to writes", SIGKILL, 3, "at most 3 s"),
        ("SIGSTOP to writes", SIGSTOP, 5, "at most 5 s"),
    ] {
        let mut times = Vec::new();
        for round in 0..rounds {
            times.push(fail_one(&cluster, round.into(), signal).await?);
        }
        times.sort();
        let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
        let measured = format!("median {median:.2?}, worst {worst:.2?} of {rounds}");
        figures.push(Figure {
            name,
            measured,
            target,
            is_met: worst <= Duration::from_secs(limit),
        });
    }
    Ok(figures)
}

async fn fail_one(cluster: &Cluster, round: usize, how: Signal) -> anyhow::Result<Duration> {
    let nodes = cluster.settled().await?.nodes;
    let (victim, client) = (&nodes[round % nodes.len()], cluster.client().await?);
    for _ in 0..WARM_UP_WRITES {
        write_all(&client).await?;
    }
    // With copies on the victim, writes to the other nodes' keys must wait for its lease too.
    Client::builder(&victim.grpc)
        .direct(false)
        .connect()
        .await?
        .batch_get((0..KEYS).map(key))
        .await?;

    signal(victim.pid, how)?;
    let began = Instant::now();
    let outage = write_all(&client).await.map(|()| began.elapsed());

    if how == SIGSTOP {
        signal(victim.pid, SIGCONT)?;
    }
    let is_replaced = async || {
        client.status().await.ok()?.nodes.iter().all(|node| node.pid != victim.pid).then_some(())
    };
    until("the node is replaced", is_replaced).await?;
    outage
}

async fn write_all(client: &Client) -> anyhow::Result<()> {
    try_join_all((0..KEYS).map(|index| client.put(key(index), vec![0; 100]).into_future())).await?;
    Ok(())
}

fn key(index: usize) -> String {
    format!("key-{index}")
}
