//! Whether a node stays within its memory when the data is far larger.

use std::time::Instant;

use anyhow::{Context, ensure};
use atoll_api::quantity::ByteSize;
use atoll_client::Client;
use atoll_e2e::{Setup, peak_memory_bytes, seeded_bytes};
use futures::{StreamExt, TryStreamExt, stream};

use crate::figure::Figure;

const CONCURRENCY: usize = 64;
/// Kinds of object: the start of their keys, their size, and their share of the bytes in percent.
const MIX: [(&str, u64, u64); 4] = [
    ("flat-", 512, 2),
    ("small/", 4 << 10, 28),
    ("medium/", 64 << 10, 35),
    ("large/", 4 << 20, 35),
];
/// The kinds take turns this many times, so that all are in memory together.
const TURNS: u64 = 8;

pub(crate) async fn measure(setup: Setup, memory: ByteSize) -> anyhow::Result<Figure> {
    let cluster = Setup { memory: memory.to_string(), ..setup }.start().await?;
    let nodes = cluster.settled().await?.nodes;
    let data_bytes = 10 * memory.0 * nodes.len() as u64;
    let mut clients = vec![cluster.client().await?];
    for node in &nodes {
        clients.push(Client::builder(&node.grpc).direct(false).connect().await?);
    }
    let client = |index: u64| &clients[index as usize % clients.len()];

    let began = Instant::now();
    let write = async |(key, size, index): (String, usize, u64)| {
        client(index).put(key, seeded_bytes(index, size)).await.map(drop)
    };
    stream::iter(objects(data_bytes)).map(Ok).try_for_each_concurrent(CONCURRENCY, write).await?;
    eprintln!(
        "wrote {} objects, {} MiB, in {:.0?}",
        objects(data_bytes).count(),
        data_bytes >> 20,
        began.elapsed()
    );

    let began = Instant::now();
    let read = async |(key, size, index): (String, usize, u64)| {
        let object = client(index + 1).get(&key).await?.context("an object is missing")?;
        ensure!(object.value == seeded_bytes(index, size), "{key} has another value");
        Ok(())
    };
    stream::iter(objects(data_bytes)).map(Ok).try_for_each_concurrent(CONCURRENCY, read).await?;
    eprintln!("read them back in {:.0?}", began.elapsed());

    // This fails if a node has been restarted, which would have hidden its peak.
    let peaks = nodes.iter().map(|node| {
        peak_memory_bytes(node.pid).with_context(|| format!("{} has ended", node.name))
    });
    let peak = peaks.collect::<anyhow::Result<Vec<_>>>()?.into_iter().max().unwrap_or(0);
    let ratio = peak as f64 / memory.0 as f64;
    let measured = format!("{ratio:.2} times `memory` ({} MiB of {memory})", peak >> 20);
    Ok(Figure {
        name: "Peak resident memory",
        measured,
        target: "at most 1.2",
        is_met: ratio <= 1.2,
    })
}

/// The key, size and number of each object. A directory has a thousand.
fn objects(data_bytes: u64) -> impl Iterator<Item = (String, usize, u64)> {
    (0..TURNS).flat_map(move |turn| {
        MIX.into_iter().flat_map(move |(start, size, percent)| {
            let each_turn = (data_bytes * percent / 100).div_ceil(size * TURNS);
            let separator = &start[start.len() - 1..];
            (turn * each_turn..(turn + 1) * each_turn).map(move |index| {
                (
                    format!("{start}{}{separator}{:03}", index / 1000, index % 1000),
                    size as usize,
                    index,
                )
            })
        })
    })
}
