//! A workload through three real nodes, with real queries.

use anyhow::ensure;
use atoll_client::{Client, Condition};
use atoll_e2e::{Setup, metric};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::routing::Routing;
use super::workloads::{ATTRIBUTES, DIRECTORY, Event, LIMIT, Workload};

const NODES: usize = 3;
const CLIENTS: usize = 2 * NODES;
const WRITES_IN_FLIGHT: usize = 64;
const MIN_CACHE_BYTES: usize = 1 << 20;
/// About what an object takes of the columns, which come out of the cache.
const COLUMN_BYTES: usize = 120;

/// The share of local hits, for each of [`Routing::ALL`].
pub(super) async fn measure(setup: &Setup, workload: &Workload) -> anyhow::Result<[f64; 3]> {
    let mut ratios = [0.0; 3];
    for (ratio, routing) in ratios.iter_mut().zip(Routing::ALL) {
        *ratio = run(setup.clone(), workload, routing).await?;
    }
    Ok(ratios)
}

async fn run(setup: Setup, workload: &Workload, routing: Routing) -> anyhow::Result<f64> {
    let cache_bytes = workload.cache_bytes + COLUMN_BYTES * workload.objects.len();
    let setup = Setup {
        nodes: NODES,
        cache_size: Some(cache_bytes.max(MIN_CACHE_BYTES).to_string()),
        search_keys: format!(
            "[{{directory: {DIRECTORY}, attributes: [id, {}]}}]",
            ATTRIBUTES.join(", ")
        ),
        ..setup
    };
    let cluster = setup.start().await?;
    let writer = cluster.client().await?;
    let write = async |index: usize| {
        let (object, values) = &workload.objects[index];
        let put = writer.put(&object.address.key, vec![0; object.size as usize]);
        let named = ATTRIBUTES.into_iter().zip(values.iter().flatten());
        let put = named.fold(put, |put, (name, value)| put.attribute(name, value.clone()));
        put.attribute("id", index.to_string()).await.map(drop)
    };
    stream::iter(0..workload.initial)
        .map(Ok)
        .try_for_each_concurrent(WRITES_IN_FLIGHT, write)
        .await?;

    let nodes = cluster.settled().await?.nodes;
    let connect = nodes.iter().map(|node| Client::builder(&node.grpc).direct(false).connect());
    let clients = try_join_all(connect).await?;
    let step = async |(number, event): (usize, &Event)| {
        let query = clients[routing.entry(number, event, NODES)].query(DIRECTORY).limit(LIMIT);
        let query = match event {
            Event::Write(index) => return write(*index).await,
            Event::Get(index) => query.filter(Condition::equal("id", index.to_string())),
            Event::Query(values, _) => {
                let named = ATTRIBUTES.into_iter().zip(values);
                let conditions =
                    named.filter_map(|(name, value)| Some(Condition::equal(name, value.clone()?)));
                conditions.fold(query, |query, condition| query.filter(condition))
            }
        };
        query.run_here(routing != Routing::Affinity).page(None).await.map(drop)
    };
    let events = stream::iter(workload.events.iter().enumerate()).map(Ok);
    events.try_for_each_concurrent(CLIENTS, step).await?;

    let mut counts = [0.0; 3];
    for (count, source) in counts.iter_mut().zip(["local", "peer", "volume"]) {
        for node in &nodes {
            *count +=
                metric(&node.metrics, &format!("atoll_gathered_total{{source=\"{source}\"}}"))
                    .await?;
        }
    }
    ensure!(counts[0] > 0.0, "the queries have found nothing in memory");
    Ok(counts[0] / counts.iter().sum::<f64>())
}
