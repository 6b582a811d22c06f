//! One node against Redis.

use std::ops::Range;

use atoll_e2e::{Cluster, RedisServer, Setup};

use super::bench::{Bench, Case, PIPELINE};
use super::load;
use super::tool::Test;
use crate::figure::Figure;
use crate::rig::rounds::{Round, alternate, if_from_memory};
use crate::rig::server::Server;

const ROUND_SECONDS: f64 = 2.5;
const WARM_UP_PIPELINES: usize = 5000;
/// How many keys are read to see that all are cached.
const SAMPLE: usize = 20_000;

pub(super) async fn speed(bench: &Bench) -> anyhow::Result<Vec<Figure>> {
    let (keys, mut figures) = (bench.options.keys, Vec::new());
    let (_cluster, atoll) = start_node(bench).await?;
    fill("Atoll", &atoll, 0..keys).await?;
    let (_process, redis) = start_redis(bench).await?;
    fill("Redis", &redis, 0..keys).await?;
    let get = |pipeline| Test { pipeline, keys };
    if bench.runs(Case::Get) {
        let rounds = compare(bench, [&atoll, &redis], get(PIPELINE)).await?;
        let figure = rate("GET, pipeline 16", rounds, "at least 1.3 times", 1.3);
        figures.push(if_from_memory(figure, rounds[0]));
    }
    if bench.runs(Case::GetSingle) {
        let rounds = compare(bench, [&atoll, &redis], get(1)).await?;
        let both = [rate("GET, no pipeline", rounds, "at least 1.0 times", 1.0), tail(rounds)];
        figures.extend(both.map(|figure| if_from_memory(figure, rounds[0])));
    }
    Ok(figures)
}

/// The growth from one lot of keys to two leaves out what a server needs whatever it holds.
pub(super) async fn memory(bench: &Bench) -> anyhow::Result<Figure> {
    let keys = bench.options.keys;
    let growth = async |name, server: &Server| {
        fill(name, server, 0..keys).await?;
        let first = server.resident_bytes()? / f64::from(keys);
        fill(name, server, keys..2 * keys).await?;
        let growth = server.resident_bytes()? / f64::from(keys) - first;
        println!(
            "{name}: {first:.0} resident bytes a key with {keys} keys, and {growth:.0} for each further one"
        );
        anyhow::Ok(growth)
    };
    let (process, redis) = start_redis(bench).await?;
    let redis_bytes = growth("Redis", &redis).await?;
    drop(process);
    let (_cluster, atoll) = start_node(bench).await?;
    let atoll_bytes = growth("Atoll", &atoll).await?;

    // A node that evicted would seem to need little.
    let sample = (0..2 * keys).step_by((2 * keys as usize).div_ceil(SAMPLE));
    let sampled = Round::measure(&atoll, load::get(&atoll, PIPELINE, sample)).await?;
    let ratio = atoll_bytes / redis_bytes;
    let figure = Figure {
        name: "Memory for each cached object",
        measured: format!("{ratio:.2} times Redis's ({atoll_bytes:.0} and {redis_bytes:.0} bytes)"),
        target: "at most 1.0 times",
        is_met: ratio <= 1.0,
    };
    Ok(if_from_memory(figure, sampled))
}

async fn start_node(bench: &Bench) -> anyhow::Result<(Cluster, Server)> {
    let (memory, cache_size) = ("1Gi".into(), Some("512Mi".into()));
    let setup = Setup { nodes: 1, memory, cache_size, ..bench.setup.clone() };
    let cluster = bench.cores.for_servers(setup.start()).await?;
    let (server, _) = Server::node(&cluster, 0).await?;
    Ok((cluster, server))
}

async fn start_redis(bench: &Bench) -> anyhow::Result<(RedisServer, Server)> {
    let process = RedisServer::start(&[], Some(bench.cores.server)).await?;
    let server = Server::redis(&process);
    Ok((process, server))
}

async fn fill(name: &str, server: &Server, keys: Range<u32>) -> anyhow::Result<()> {
    let speed = load::set(server, keys).await?;
    eprintln!("{name}: loaded {} keys, {:.0} a second", speed.requests, speed.per_second);
    server.until_idle().await
}

/// Atoll comes first, in `servers` and in the result.
async fn compare(bench: &Bench, servers: [&Server; 2], test: Test) -> anyhow::Result<[Round; 2]> {
    // The tool runs for a number of requests, so a warm-up finds how many fill a round.
    let mut requests = Vec::new();
    for server in servers {
        let warm_up = test.run(&server.addresses[0], WARM_UP_PIPELINES * test.pipeline).await?;
        requests.push((warm_up.per_second * ROUND_SECONDS) as usize);
        server.until_idle().await?;
    }
    let load = async |index: usize| test.run(&servers[index].addresses[0], requests[index]).await;
    let rounds = alternate(servers, bench.options.rounds, load).await?;
    for (name, round) in ["Atoll", "Redis"].into_iter().zip(rounds) {
        println!("{name}, GET, pipeline {}: {round}", test.pipeline);
    }
    Ok(rounds)
}

fn rate(
    name: &'static str,
    [atoll, redis]: [Round; 2],
    target: &'static str,
    least: f64,
) -> Figure {
    let ratio = atoll.speed.per_second / redis.speed.per_second;
    let by_cpu = atoll.per_cpu_second / redis.per_cpu_second;
    let measured =
        format!("{ratio:.2} times Redis's requests a second ({by_cpu:.2} by server CPU)");
    Figure { name, measured, target, is_met: ratio >= least }
}

fn tail(rounds: [Round; 2]) -> Figure {
    let [atoll, redis] = rounds.map(|round| round.speed.p99_ms);
    Figure {
        name: "GET, no pipeline, 99th percentile",
        measured: format!("{:.2} times Redis's ({atoll:.2} and {redis:.2} ms)", atoll / redis),
        target: "at most 1.0 times",
        is_met: atoll <= redis,
    }
}
