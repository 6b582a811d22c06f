//! `atoll-bench queries`: a selective query and a listing, in a directory and in one ten times as
//! large, side by side in one cluster.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use atoll_client::{Client, Condition, Value};
use atoll_e2e::{Cluster, Setup, metric, peak_memory_bytes};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::figure::Figure;

const DIRECTORIES: [(&str, u32); 2] = [("small", 1), ("large", 10)];
/// How many objects share a value of the selective attribute.
const MATCHES: u32 = 20;
/// How many values are asked for, and how often each. The first time fills the cache.
const VALUES: usize = 50;
const ROUNDS: usize = 20;
const OBJECTS_PER_COMMIT: u32 = 500;
const MEMORY: &str = "256Mi";

pub(crate) async fn measure(setup: Setup, objects: u32) -> anyhow::Result<Vec<Figure>> {
    let keys = DIRECTORIES
        .map(|(name, _)| format!("{{directory: {name}, attributes: [name], numbers: [age]}}"));
    let search_keys = format!("[{}]", keys.join(", "));
    let cluster = Setup { search_keys, memory: MEMORY.into(), ..setup }.start().await?;
    let client = cluster.client().await?;
    for (directory, times) in DIRECTORIES {
        fill(&client, directory, objects * times).await?;
    }
    let [small, large] = time_queries(&client, objects).await?;
    let nodes = cluster.settled().await?.nodes;
    let column_bytes = metric(&nodes[0].metrics, "atoll_search_bytes").await?;

    let node_peak = || {
        nodes.iter().map(|node| peak_memory_bytes(node.pid)).try_fold(0, |a, b| b.map(|b| b.max(a)))
    };
    let few = (list(&cluster, "small", objects)?, node_peak()?);
    let many = (list(&cluster, "large", objects * 10)?, node_peak()?);
    let mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    Ok(vec![
        Figure {
            name: "A selective query among ten times the objects",
            measured: format!(
                "{:.2} times as long ({large:.2?} and {small:.2?}), with {:.0} MiB of columns in a node",
                large.div_duration_f64(small),
                mebibytes(column_bytes as u64)
            ),
            target: "at most 1.5",
            is_met: large <= small.mul_f64(1.5),
        },
        Figure {
            name: "Peak memory after listing ten times the objects",
            measured: format!(
                "from {:.1} to {:.1} MiB in `atoll ls`, and from {:.0} to {:.0} MiB in a node",
                mebibytes(few.0),
                mebibytes(many.0),
                mebibytes(few.1),
                mebibytes(many.1)
            ),
            target: "at most 1.2 times",
            is_met: many.0 * 5 <= few.0 * 6 && many.1 * 5 <= few.1 * 6,
        },
    ])
}

async fn fill(client: &Client, directory: &str, objects: u32) -> anyhow::Result<()> {
    let commit = async |first: u32| {
        let transaction = client.begin();
        for id in first..objects.min(first + OBJECTS_PER_COMMIT) {
            let value =
                Value::new("value").attribute("name", format!("n{}", id % (objects / MATCHES)));
            transaction
                .put(format!("{directory}/{id}"), value.attribute("age", (id % 97).to_string()));
        }
        transaction.commit().await.map(drop)
    };
    let firsts = (0..objects).step_by(OBJECTS_PER_COMMIT as usize);
    Ok(stream::iter(firsts).map(Ok).try_for_each_concurrent(2, commit).await?)
}

/// The median time in each directory. Their queries take turns.
async fn time_queries(client: &Client, objects: u32) -> anyhow::Result<[Duration; 2]> {
    let mut rng = StdRng::seed_from_u64(1);
    let values = [(); VALUES].map(|()| format!("n{}", rng.random_range(0..objects / MATCHES)));
    let mut times = [Vec::new(), Vec::new()];
    for value in values.iter().cycle().take(VALUES * ROUNDS) {
        for ((directory, _), times) in DIRECTORIES.iter().zip(&mut times) {
            let condition =
                Condition::at_least("age", "0").and(Condition::equal("name", value.clone()));
            let (query, began) =
                (client.query(directory).filter(condition).order_by("age"), Instant::now());
            let found = query.page(None).await?.objects.len();
            times.push(began.elapsed());
            ensure!(found >= MATCHES as usize, "a query has found only {found} objects");
        }
    }
    Ok(times.map(|mut times| {
        times.sort();
        times[times.len() / 2]
    }))
}

/// The peak memory of `atoll ls`, shortly before its end.
fn list(cluster: &Cluster, directory: &str, objects: u32) -> anyhow::Result<u64> {
    let mut ls = cluster.command().args(["ls", directory]).stdout(Stdio::piped()).spawn()?;
    let (mut lines, mut peak_bytes) = (0, 0);
    for line in BufReader::new(ls.stdout.take().context("it has no output")?).lines() {
        line?;
        if lines % 1000 == 0 {
            peak_bytes = peak_memory_bytes(ls.id()).unwrap_or(peak_bytes);
        }
        lines += 1;
    }
    ensure!(ls.wait()?.success() && lines == objects, "`atoll ls` has listed {lines} objects");
    Ok(peak_bytes)
}
