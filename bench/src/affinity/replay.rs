//! A workload through the nodes' own caches and routing, with no network.

use std::cell::RefCell;

use atoll_api::Eviction;
use atoll_node::replay::{Pool, Settings, Source, Tuning};
use futures::{StreamExt, TryStreamExt, stream};

use super::routing::Routing;
use super::workloads::{Event, Workload};

/// How many requests are under way, for each node.
const CLIENTS: usize = 2;

pub(super) struct Outcome {
    /// The share of objects that the node which ran the query had.
    pub(super) local_ratio: f64,
    /// The share that any node had.
    pub(super) memory_ratio: f64,
    /// The objects that the busiest node has read, as a multiple of the mean.
    pub(super) imbalance: f64,
}

/// `borrows` says whether nodes fetch from each other, and forward what they evict.
fn settings(cache_bytes: Vec<usize>, borrows: bool) -> Settings {
    let eviction = if borrows { Eviction::default() } else { Eviction::None };
    Settings { cache_bytes, eviction, tuning: Tuning { borrows, ..Tuning::default() } }
}

/// The outcome of each of [`Routing::ALL`], and last that of one node with the memory, the clients
/// and the eviction policy of all.
pub(super) fn run(
    workload: &Workload,
    nodes: usize,
    borrows: bool,
) -> anyhow::Result<[Outcome; 4]> {
    let apart = settings(vec![workload.cache_bytes; nodes], borrows);
    let [in_turn, by_hash, own] =
        Routing::ALL.map(|routing| replay(workload, &apart, routing, nodes));
    let shared = settings(vec![workload.cache_bytes * nodes], borrows);
    Ok([in_turn?, by_hash?, own?, replay(workload, &shared, Routing::RoundRobin, nodes)?])
}

fn replay(
    workload: &Workload,
    settings: &Settings,
    routing: Routing,
    scale: usize,
) -> anyhow::Result<Outcome> {
    let (objects, nodes) = (&workload.objects, settings.cache_bytes.len());
    let initial =
        Vec::from_iter(objects[..workload.initial].iter().map(|(object, _)| object.clone()));
    // The objects that each node has read, and the reads from each source.
    let counts = RefCell::new((vec![0; nodes], [0; 3]));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build()?.block_on(async {
        let pool = Pool::start(settings, &initial).await?;
        let step = async |(number, event): (usize, &Event)| {
            let found = match event {
                Event::Query(_, found) => &found[..],
                Event::Get(index) => std::slice::from_ref(index),
                Event::Write(index) => {
                    pool.write(&objects[*index].0).await;
                    return Ok(());
                }
            };
            let addresses =
                Vec::from_iter(found.iter().map(|index| objects[*index].0.address.clone()));
            let asked = routing.entry(number, event, nodes);
            let (node, sources) =
                pool.gather(asked, &addresses, routing == Routing::Affinity).await?;
            let (by_node, by_source) = &mut *counts.borrow_mut();
            by_node[node] += sources.len();
            sources
                .into_iter()
                .for_each(|source| by_source[source.min(Source::Volume) as usize] += 1);
            anyhow::Ok(())
        };
        let events = stream::iter(workload.events.iter().enumerate()).map(Ok);
        events.try_for_each_concurrent(CLIENTS * scale, step).await
    })?;
    let (by_node, [local, peer, volume]) = counts.into_inner();
    let share = |count: usize| count as f64 / (local + peer + volume) as f64;
    Ok(Outcome {
        local_ratio: share(local),
        memory_ratio: share(local + peer),
        imbalance: share(by_node.into_iter().max().unwrap_or(0)) * nodes as f64,
    })
}
