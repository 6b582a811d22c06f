//! The BuddyCache paper's experiments. Each client has a member of its own, behind a slow link.
//! The base case is the same members, each in a group of one.

mod database;

use std::time::{Duration, Instant};

use atoll_client::Client;
use atoll_e2e::{Cluster, FarMember, FarSite, Setup};
use clap::{Args, ValueEnum, value_parser};
use futures::future::try_join_all;
use rand::prelude::*;

use crate::figure::Figure;

/// The clients of each cold experiment, and the paper's saving at 40 ms.
const COLD: [(usize, &str, &str, f64); 3] = [
    (3, "Cold, 3 clients", "over the paper's 39%", 39.0),
    (5, "Cold, 5 clients", "over the paper's 46%", 46.0),
    (10, "Cold, 10 clients", "over the paper's 56%", 56.0),
];

#[derive(Args)]
pub(crate) struct Options {
    /// The size of the database. Each client runs two transactions for each, as in the paper
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..=1000))]
    composites: u32,
    /// The round trips to measure at, in milliseconds
    #[arg(long, value_name = "MS", value_delimiter = ',', default_value = "40,80", value_parser = value_parser!(u64).range(..=300))]
    round_trips: Vec<u64>,
    /// Run only the experiments with these caches
    #[arg(long)]
    only: Option<Caches>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Caches {
    Cold,
    Hot,
}

struct Experiment<'a> {
    cluster: &'a Cluster,
    composites: u32,
    round_trip: Duration,
}

pub(crate) async fn measure(setup: Setup, options: Options) -> anyhow::Result<Vec<Figure>> {
    let Options { composites, round_trips, only } = options;
    let cluster = setup.start().await?;
    cluster.settled().await?;
    let home = cluster.client().await?;
    let bytes = database::build(&home, composites).await?;
    database::warm_up(&home, composites).await?;
    println!(
        "{composites} composite parts of {} atomic parts, {:.1} MB",
        database::ATOMIC_PARTS,
        bytes as f64 / 1e6
    );

    let mut figures = Vec::new();
    for round_trip in round_trips.into_iter().map(Duration::from_millis) {
        let experiment = Experiment { cluster: &cluster, composites, round_trip };
        let mut compare = |name, target, paper: f64, base: Duration, group: Duration| {
            let saving = 100.0 * (1.0 - group.div_duration_f64(base));
            let measured = format!(
                "at {round_trip:?}, {saving:.0}% saved: {group:.0?} a transaction, and {base:.0?} with no group"
            );
            figures.push(Figure { name, measured, target, is_met: saving > paper });
        };
        for (clients, name, target, paper) in COLD.into_iter().filter(|_| only != Some(Caches::Hot))
        {
            compare(
                name,
                target,
                paper,
                experiment.cold(&vec![1; clients]).await?,
                experiment.cold(&[clients]).await?,
            );
        }
        if only == Some(Caches::Cold) {
            continue;
        }
        let base = experiment.hot(&[1; 4]).await?;
        let (in_writers_group, in_readers_group) =
            (experiment.hot(&[3, 1]).await?, experiment.hot(&[1, 3]).await?);
        compare(
            "Hot, in the writer's group",
            "over the paper's 62%",
            62.0,
            mean(&base),
            mean(&in_writers_group[..2]),
        );
        compare(
            "Hot, in a readers' group",
            "over the paper's 30%",
            30.0,
            mean(&base),
            mean(&in_readers_group),
        );
    }
    Ok(figures)
}

impl Experiment<'_> {
    /// The mean time of T1, from empty caches.
    async fn cold(&self, groups: &[usize]) -> anyhow::Result<Duration> {
        let (_site, clients) = self.site(groups).await?;
        Ok(mean(&self.read(&clients, 0).await?))
    }

    /// The mean time of T1 for each of three readers, from full caches, while the first client runs
    /// T2b and T1 with even chances. The first round lets its writes spread, and is not counted.
    async fn hot(&self, groups: &[usize]) -> anyhow::Result<Vec<Duration>> {
        let (_site, clients) = self.site(groups).await?;
        try_join_all(clients.iter().map(|client| database::warm_up(client, self.composites)))
            .await?;
        let write = async {
            let mut rng = StdRng::seed_from_u64(u64::MAX);
            loop {
                let (path, changes) = (rng.random(), rng.random());
                clients[0]
                    .transact(|transaction| database::traverse(transaction, path, changes))
                    .await?;
            }
        };
        let read = async {
            self.read(&clients[1..], 1).await?;
            self.read(&clients[1..], 2).await
        };
        tokio::select! { result = write => result, result = read => result }
    }

    async fn site(&self, groups: &[usize]) -> anyhow::Result<(FarSite, Vec<Client>)> {
        let site = FarSite::start(self.cluster, self.round_trip, groups).await?;
        let clients = try_join_all(site.members.iter().map(FarMember::client)).await?;
        Ok((site, clients))
    }

    async fn read(&self, clients: &[Client], round: u64) -> anyhow::Result<Vec<Duration>> {
        let read = async |(number, client): (u64, &Client)| {
            let (mut rng, began) = (StdRng::seed_from_u64(100 * round + number), Instant::now());
            for _ in 0..2 * self.composites {
                let path = rng.random();
                client.transact(|transaction| database::traverse(transaction, path, false)).await?;
            }
            anyhow::Ok(began.elapsed() / (2 * self.composites))
        };
        try_join_all((0..).zip(clients).map(read)).await
    }
}

fn mean(times: &[Duration]) -> Duration {
    times.iter().sum::<Duration>() / times.len() as u32
}
