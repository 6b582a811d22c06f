//! One trace through real nodes.

use anyhow::{Context, ensure};
use atoll_api::quantity::ByteSize;
use atoll_client::Client;
use atoll_e2e::{Reads, Setup};
use atoll_node::replay::{self, Object};
use atoll_placement::INITIAL_BUCKETS;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::run::{Outcome, Ratios, Room, Run};

const MIN_CACHE_BYTES: u64 = 1 << 20;
const WRITES_IN_FLIGHT: usize = 64;

/// A size for objects at which the smallest cache that a node takes has no room for more.
pub(super) fn object_bytes(nodes: usize, room: Room) -> Option<u64> {
    let Room::Objects(count) = room else { return None };
    Some((MIN_CACHE_BYTES * nodes as u64).div_ceil(count as u64).clamp(4 << 10, 64 << 10))
}

pub(super) fn check(nodes: usize) -> anyhow::Result<()> {
    ensure!(nodes as u64 <= INITIAL_BUCKETS, "--live runs at most {INITIAL_BUCKETS} nodes");
    Ok(())
}

/// Starts a cluster like the one that was `replayed`, with the objects on its volume and none in
/// memory, and sends it the trace.
pub(super) async fn measure(
    setup: Setup,
    run: &Run<'_>,
    replayed: &Outcome,
    in_flight: usize,
) -> anyhow::Result<Ratios> {
    // A real node's directory always comes out of its cache.
    let cache = match run.settings.tuning.charges_directory {
        true => run.settings.cache_bytes[0],
        false => replay::cache_bytes_to_keep(
            run.room_bytes() / run.nodes() + replayed.mean_directory_bytes,
        ),
    } as u64;
    ensure!(
        cache >= MIN_CACHE_BYTES,
        "a node would have a cache of {cache} bytes, and a real one needs 1Mi; raise --capacity"
    );
    let setup = Setup {
        nodes: run.nodes(),
        memory: ByteSize((2 * cache).max(256 << 20)).to_string(),
        cache_size: Some(cache.to_string()),
        eviction: run.settings.eviction,
        ..setup
    };
    let mut cluster = setup.start().await?;
    let writer = cluster.client().await?;
    let write = async |Object { address, size }: &Object| {
        writer.put(&address.key, vec![0; *size as usize]).await.map(drop)
    };
    stream::iter(&run.objects).map(Ok).try_for_each_concurrent(WRITES_IN_FLIGHT, write).await?;
    cluster.restart().await?;

    let nodes = cluster.settled().await?.nodes;
    let connect = nodes.iter().map(|node| Client::builder(&node.grpc).direct(false).connect());
    let clients = try_join_all(connect).await?;
    let read = async |(node, key): (usize, usize)| {
        let Object { address, size } = &run.objects[key];
        let found = clients[node].get(&address.key).await?.context("an object is missing")?;
        ensure!(found.value.len() as u64 == *size, "an object has another size");
        Ok(())
    };
    let requests = stream::iter(run.trace.dealt_to(nodes.len())).map(Ok);
    requests.try_for_each_concurrent(in_flight, read).await?;

    let reads = try_join_all(nodes.iter().map(|node| Reads::at(&node.metrics))).await?;
    let sum = |part: fn(Reads) -> f64| reads.iter().copied().map(part).sum::<f64>();
    let total = sum(Reads::total);
    ensure!(total >= run.trace.requests.len() as f64, "a node has restarted and lost its counts");
    Ok(Ratios {
        miss_ratio: sum(|reads| reads.volume) / total,
        local_ratio: sum(|reads| reads.local) / total,
        peer_ratio: sum(|reads| reads.peer) / total,
    })
}
