//! What a GET costs on three nodes, by where its answer comes from.

use std::time::Duration;

use anyhow::ensure;
use atoll_api::quantity::ByteSize;
use atoll_client::Client;
use atoll_e2e::{Cluster, Leader, Setup, until};
use atoll_placement::Address;
use rand::prelude::*;

use super::bench::{Bench, PIPELINE, VALUE_BYTES};
use super::load::{self, key};
use crate::figure::Figure;
use crate::rig::clients::lasting;
use crate::rig::rounds::{Round, alternate, if_from_memory};
use crate::rig::server::Server;

const NODES: usize = 3;
const MAX_KEYS: u32 = 60_000;
const ROUND: Duration = Duration::from_millis(1500);
/// The longest that a pass of misses runs.
const SLOW_ROUND: Duration = Duration::from_secs(5);
const SMALL_CACHE: ByteSize = ByteSize::mebibytes(1);

/// All requests are for the keys of one owner, so that only the node that is asked differs.
pub(super) async fn sources(bench: &Bench) -> anyhow::Result<Figure> {
    let all = bench.options.keys.min(MAX_KEYS);
    let cluster = start_cold(bench, bench.setup.clone(), all).await?;
    let (owner, status) = Server::node(&cluster, 0).await?;
    let (other, _) = Server::node(&cluster, 1).await?;
    let owned = owned_by(&cluster, &status.name, all).await?;
    let mut keys = owned.clone();
    keys.shuffle(&mut StdRng::seed_from_u64(0));

    let once = || lasting(SLOW_ROUND, keys.iter().copied());
    let volume = Round::measure(&owner, load::get(&owner, 1, once())).await?;
    println!("Three nodes, GET from the volume, no pipeline: {volume}");
    load::get(&owner, PIPELINE, keys.iter().copied()).await?;
    let peer = Round::measure(&other, load::get(&other, 1, once())).await?;
    println!("Three nodes, GET from a peer, no pipeline: {peer}");
    load::get(&other, PIPELINE, keys.iter().copied()).await?;

    let again = || lasting(ROUND, keys.iter().copied().cycle());
    let single = Round::measure(&owner, load::get(&owner, 1, again())).await?;
    println!("Three nodes, GET at the owner, no pipeline: {single}");
    let client = Client::builder(&status.grpc).direct(false).connect().await?;
    let grpc = Round::measure(&owner, load::grpc_get(&client, again())).await?;
    println!("Three nodes, gRPC get at the owner: {grpc}");

    let servers = [&owner, &other];
    let get = async |index: usize| load::get(servers[index], PIPELINE, again()).await;
    let [own, copy] = alternate(servers, bench.options.rounds, get).await?;
    println!("Three nodes, GET at the owner, pipeline {PIPELINE}: {own}");
    println!("Three nodes, GET of a local copy, pipeline {PIPELINE}: {copy}");
    ensure!(owned == owned_by(&cluster, &status.name, all).await?, "buckets moved meanwhile");

    let ratio = copy.speed.per_second / own.speed.per_second;
    let by_cpu = copy.per_cpu_second / own.per_cpu_second;
    let figure = Figure {
        name: "GET of a local copy",
        measured: format!(
            "{ratio:.2} times the owner's requests a second ({by_cpu:.2} by server CPU)"
        ),
        target: "at least 0.9 times",
        is_met: ratio >= 0.9,
    };
    Ok([own, copy].into_iter().fold(figure, if_from_memory))
}

pub(super) async fn overflow(bench: &Bench) -> anyhow::Result<()> {
    let keys = (10 * NODES * SMALL_CACHE.0 as usize / (key(0).len() + VALUE_BYTES)) as u32;
    // With more memory, the storage engine's own cache would hold the data.
    let (memory, cache_size) = ("64Mi".into(), Some(SMALL_CACHE.to_string()));
    let cluster =
        start_cold(bench, Setup { memory, cache_size, ..bench.setup.clone() }, keys).await?;
    let (node, _) = Server::node(&cluster, 0).await?;
    let mut rng = StdRng::seed_from_u64(0);
    let mut random = std::iter::repeat_with(|| rng.random_range(0..keys));
    load::get(&node, 1, lasting(SLOW_ROUND, &mut random)).await?;
    let round = Round::measure(&node, load::get(&node, 1, lasting(SLOW_ROUND, random))).await?;
    println!("Three nodes, GET with data of ten times their caches, no pipeline: {round}");
    Ok(())
}

/// A cluster that has the keys on its volume, and none in memory.
async fn start_cold(bench: &Bench, setup: Setup, keys: u32) -> anyhow::Result<Cluster> {
    let mut cluster = bench.cores.for_servers(Setup { nodes: NODES, ..setup }.start()).await?;
    let (node, _) = Server::node(&cluster, 0).await?;
    let speed = load::set(&node, 0..keys).await?;
    eprintln!("Three nodes: loaded {keys} keys, {:.0} a second", speed.per_second);
    bench.cores.for_servers(cluster.restart()).await?;

    let (node, _) = Server::node(&cluster, 0).await?;
    let leader = Leader::of(&cluster.client().await?).await?;
    let is_settled =
        async || leader.table().await.ok()?.buckets.iter().all(|b| b.is_settled()).then_some(());
    until("all buckets are settled", is_settled).await?;
    node.until_idle().await?;
    Ok(cluster)
}

async fn owned_by(cluster: &Cluster, node: &str, keys: u32) -> anyhow::Result<Vec<u32>> {
    let table = Leader::of(&cluster.client().await?).await?.table().await?;
    let owner = |number| table.owner_at(&Address::of(key(number).as_bytes()).ok()?);
    Ok((0..keys).filter(|number| owner(*number).is_some_and(|o| o.contact.name == node)).collect())
}
