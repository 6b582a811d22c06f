//! What a volume on S3 costs, in time and in requests.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Context;
use atoll_api::Durability;
use atoll_client::Client;
use atoll_e2e::{Cluster, S3Proxy, Setup, Weather, metric, until};
use futures::future::try_join_all;
use rand::prelude::*;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::figure::Figure;

const DELAY: Duration = Duration::from_millis(20);
const KEYS: u64 = 10_000;
const TIMED_WRITES: u64 = 500;
/// Long enough for several flushes and compactions.
const PERIOD: Duration = Duration::from_secs(120);
const CLIENTS: u32 = 100;

/// The URL of the server that `e2e/s3/run` has started.
pub(crate) fn server(setup: &Setup) -> anyhow::Result<&str> {
    setup.s3_endpoint.as_deref().context("this needs an S3 server; run it under e2e/s3/run")
}

/// A cluster whose every call to the volume takes `delay` longer.
pub(crate) async fn start(setup: Setup, delay: Duration) -> anyhow::Result<(Cluster, S3Proxy)> {
    let proxy = S3Proxy::start(Ipv4Addr::LOCALHOST.into(), server(&setup)?, 0).await?;
    let cluster = Setup { s3_endpoint: Some(proxy.endpoint()), ..setup }.start().await?;
    for node in cluster.settled().await?.nodes {
        let has_keepers =
            async || (metric(&node.metrics, "atoll_keepers").await.ok()? > 0.0).then_some(());
        if cluster.setup.durability == Durability::Memory {
            until("it has keepers", has_keepers).await?;
        }
    }
    proxy.set(None, Weather { delay, ..Weather::default() });
    Ok((cluster, proxy))
}

pub(crate) async fn durability(setup: Setup) -> anyhow::Result<Figure> {
    let mut medians = Vec::new();
    for durability in [Durability::Volume, Durability::Memory] {
        let (cluster, _proxy) = start(Setup { durability, ..setup.clone() }, DELAY).await?;
        let (client, mut times) = (cluster.client().await?, Vec::new());
        for number in 0..TIMED_WRITES {
            let began = Instant::now();
            client.put(format!("key-{}", number % 100), vec![0; 100]).await?;
            times.push(began.elapsed());
        }
        times.sort();
        medians.push(times[times.len() / 2]);
    }
    let (volume, memory) = (medians[0], medians[1]);
    let ratio = volume.div_duration_f64(memory);
    Ok(Figure {
        name: "Median write, Volume over Memory",
        measured: format!("{ratio:.0} times ({volume:.2?} and {memory:.2?})"),
        target: "at least 10",
        is_met: ratio >= 10.0,
    })
}

pub(crate) async fn requests(setup: Setup) -> anyhow::Result<()> {
    let (cluster, proxy) = start(setup, DELAY).await?;
    let client = cluster.client().await?;
    let report = |load: String| {
        let rate = |(kind, count)| format!("{:.1} {kind}", count as f64 / PERIOD.as_secs_f64());
        println!(
            "{load}: {} a second",
            Vec::from_iter(proxy.take_requests().into_iter().map(rate)).join(", ")
        );
    };
    proxy.take_requests();
    sleep(PERIOD).await;
    report("Idle".into());
    for rate in [10, 1000] {
        let rounds = try_join_all((0..CLIENTS).map(|id| work(&client, id, rate))).await?;
        let reached = rounds.into_iter().sum::<u64>() / PERIOD.as_secs();
        report(format!("At {reached} writes and as many reads a second"));
    }
    Ok(())
}

/// One client's share of `rate`, on values of 1 KiB. Returns how many it has written.
async fn work(client: &Client, id: u32, rate: u32) -> anyhow::Result<u64> {
    let (pause, mut rng) =
        (Duration::from_secs(CLIENTS.into()) / rate, StdRng::seed_from_u64(id.into()));
    let (began, mut writes) = (Instant::now(), 0);
    sleep(pause * id / CLIENTS).await;
    let mut pace = interval(pause);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while tokio::time::timeout(PERIOD.saturating_sub(began.elapsed()), pace.tick()).await.is_ok()
        && began.elapsed() < PERIOD
    {
        let [written, read] = [(); 2].map(|()| format!("key-{}", rng.random_range(0..KEYS)));
        tokio::try_join!(client.put(written, vec![0; 1 << 10]).into_future(), client.get(read))?;
        writes += 1;
    }
    Ok(writes)
}
