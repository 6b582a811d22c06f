//! `atoll up`.

use std::io::{self, Write};

use anyhow::Context;
use atoll_operator::local::{Event, LocalCluster, Options};
use atoll_operator::manifest::{Manifest, Overrides};
use atoll_store::Volume;

use crate::args;
use crate::output::{counted, note};
use crate::serve::stop_signal;

pub(crate) async fn run(args: args::Up) -> anyhow::Result<()> {
    let manifest = match &args.file {
        Some(file) => Manifest::read(file)?,
        None => Manifest::quickstart(),
    };
    for skipped in &manifest.skipped {
        note(format_args!("skipping {skipped}"));
    }
    let overrides = Overrides {
        nodes: args.nodes,
        memory: args.memory,
        cache_size: args.cache_size,
        eviction: args.eviction,
    };
    let manifest = manifest.with_overrides(overrides);
    let cluster = manifest.cluster()?;
    if manifest.asks_for_security() {
        note(
            "`credentials` and `tls` need Secrets; this cluster runs without them, on loopback only",
        );
    }
    let coordinators = u64::from(cluster.sets[0].replicas);
    let nodes = cluster.processes().len() as u64 - coordinators;

    let stop = stop_signal()?;
    let program = std::env::current_exe().context("cannot find this program, to start it again")?;
    let logs = args.dir.join("logs");
    let file = args.file.map(|file| (file, overrides));
    let options = Options { program, dir: args.dir, port: args.port, file };
    let mut local = LocalCluster::prepare(cluster, options).await?;
    // Otherwise each process would fail by itself, and be started again.
    Volume::open(local.volume()).await?;
    let (endpoint, redis, volume) = (local.endpoint(), local.redis_endpoint(), local.volume());
    let export = if args.port == 7400 {
        String::new()
    } else {
        format!("  export ATOLL_ENDPOINT={endpoint}\n")
    };
    let greeting = format!(
        "Atoll is ready on {endpoint}, with {} and {}.\n  \
         redis:  {redis}\n  \
         volume: {volume}\n  \
         logs:   {}\n\n\
         In another terminal, try:\n{export}  \
         atoll put notes/hello world\n  \
         atoll get notes/hello\n  \
         atoll status\n\n\
         Ctrl-C stops the cluster and keeps the data.",
        counted(nodes, "node"),
        counted(coordinators, "coordinator"),
        logs.display(),
    );

    let tell = |event| match event {
        // The cluster runs on if nobody reads this.
        Event::Ready => _ = writeln!(io::stdout(), "{greeting}"),
        Event::Ended { name, how } => note(format_args!("{name} ended ({how}); starting it again")),
        Event::Recovered { name } => note(format_args!("{name} is ready again")),
        Event::Resized { group, nodes, why } => {
            note(format_args!("{group} goes to {}: {why}", counted(nodes.into(), "node")))
        }
        Event::Migrated { source, targets, why, failure } => {
            let end = failure.map(|failure| format!("; given up: {failure}")).unwrap_or_default();
            note(format_args!("moved ranges from {source} to {}: {why}{end}", targets.join(", ")));
        }
        Event::NoRoom(why) => {
            note(format_args!("{why}; raise maxReplicas, or memory and cacheSize"))
        }
        Event::Loss(loss) => {
            note(format_args!("LOSS: {loss}; `atoll status` lists all such reports"))
        }
        Event::Edited(outcome) => note(format_args!("{outcome}")),
        Event::Problem { name, problem } => note(format_args!("{name}: {problem}")),
    };
    let result = tokio::select! {
        error = local.run(tell) => Err(error.into()),
        () = stop => Ok(()),
    };
    local.stop().await;
    result
}
