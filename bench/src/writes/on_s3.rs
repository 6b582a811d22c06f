//! Writes and transactions on a volume that is slow to answer.

use std::time::Duration;

use atoll_api::quantity::ByteSize;
use atoll_e2e::{Setup, peak_memory_bytes};
use clap::{Args, value_parser};
use rand::prelude::*;

use super::keys::Keys;
use super::load;
use super::shares::shares_of;
use crate::figure::Figure;
use crate::rig::NO_MIGRATIONS;
use crate::rig::clients::{lasting, share_out};
use crate::s3;

/// With values of 16 KiB, these are six times the node's memory.
const KEYS: u32 = 100_000;
const MEMORY: ByteSize = ByteSize::mebibytes(256);
const LATENCY_RUN: Duration = Duration::from_secs(30);

#[derive(Args)]
pub(crate) struct S3Options {
    /// How long the large writes go on
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u16).range(1..=1440))]
    minutes: u16,
}

pub(crate) async fn measure_on_s3(setup: Setup, options: S3Options) -> anyhow::Result<Vec<Figure>> {
    let setup =
        Setup { nodes: 1, memory: MEMORY.to_string(), migration: NO_MIGRATIONS.into(), ..setup };
    let mut rng = SmallRng::seed_from_u64(0);
    let mut keys = std::iter::repeat_with(|| rng.random_range(0..KEYS));

    let small = {
        let (cluster, _proxy) = s3::start(setup.clone(), Duration::from_millis(20)).await?;
        load::put_small(&cluster.client().await?, lasting(LATENCY_RUN, &mut keys)).await?
    };
    let (cluster, _proxy) = s3::start(setup, Duration::from_millis(50)).await?;
    let keys = lasting(Duration::from_mins(options.minutes.into()), keys);
    let large = load::put(&cluster.client().await?, 256, 16 << 10, keys).await?;
    let peak = peak_memory_bytes(cluster.settled().await?.nodes[0].pid)?;
    let memory = peak as f64 / MEMORY.0 as f64;
    Ok(vec![
        Figure {
            name: "Median write of 48 writers, at 20 ms a call",
            measured: format!("{:.1} ms", small.median_ms),
            target: "at most 35 ms",
            is_met: small.median_ms <= 35.0,
        },
        Figure {
            name: "Writes of 16 KiB from 256 writers, at 50 ms a call",
            measured: format!("{:.0} a second", large.per_second),
            target: "at least 890",
            is_met: large.per_second >= 890.0,
        },
        Figure {
            name: "The slowest of those",
            measured: format!("{:.0} ms", large.slowest_ms),
            target: "at most 2 s",
            is_met: large.slowest_ms <= 2000.0,
        },
        Figure {
            name: "Peak resident memory meanwhile",
            measured: format!("{memory:.2} times `memory`"),
            target: "at most 1.2",
            is_met: memory <= 1.2,
        },
    ])
}

/// Twelve clients each write one random key of every owner at a time, over Redis and over gRPC.
pub(crate) async fn transactions_on_s3(setup: Setup) -> anyhow::Result<Vec<Figure>> {
    const CLIENTS: usize = 12;
    let setup = Setup { migration: NO_MIGRATIONS.into(), ..setup };
    let (cluster, _proxy) = s3::start(setup, Duration::from_millis(20)).await?;
    let (shares, client) = (shares_of(&cluster, KEYS).await?, cluster.client().await?);
    let keys = |seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        let all = shares.iter().cycle().filter_map(move |share| share.numbers.choose(&mut rng));
        lasting(LATENCY_RUN / 2, all.copied())
    };

    let addresses = Vec::from_iter(shares.iter().flat_map(|share| share.address.clone()));
    let mset = load::Load::Mset { clients: CLIENTS, keys: shares.len() };
    let redis = mset.send(&addresses, keys(0)).await?;
    let commit = async |_: &mut (), numbers: &[u32]| {
        let transaction = client.begin();
        for number in numbers {
            let mut key = Vec::new();
            Keys::Flat.write(&mut key, *number)?;
            transaction.put(key, vec![0; 100]);
        }
        Ok(transaction.commit().await.map(drop)?)
    };
    let grpc = share_out([(); CLIENTS], shares.len(), keys(1), commit).await?;

    let figure = |name, median_ms: f64| Figure {
        name,
        measured: format!("{median_ms:.1} ms"),
        target: "at most 75 ms",
        is_met: median_ms <= 75.0,
    };
    Ok(vec![
        figure("Median MSET over three owners, at 20 ms a call", redis.median_ms),
        figure("Median gRPC transaction over three owners", grpc.median_ms),
    ])
}
