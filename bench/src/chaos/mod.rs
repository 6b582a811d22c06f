//! Real processes under faults. `docs/testing.md` says what is in use, and what is checked.
//!
//! A run is a row of rounds. Each has one of the fault tests' workloads on keys of its own, while a
//! [`nemesis`] strikes the [`cluster`] and its [`network`]. A [`ledger`] is kept through them all.

mod cluster;
mod ledger;
mod nemesis;
mod network;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use atoll_client::{Client, ClusterStatus};
use atoll_e2e::Setup;
use atoll_e2e::workloads::{Report, Site, directories, mover, redis, registers, transactions};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::cluster::{COORDINATORS, Cluster, HOSTS};
use self::ledger::Ledger;
use self::nemesis::Nemesis;
use crate::figure::Figure;

/// How long the faults of one round go on.
const ROUND: Duration = Duration::from_secs(35);
/// How long the cluster may take to be whole again after a healing, and clients to finish.
const RECOVERY_LIMIT: Duration = Duration::from_secs(120);
const MOVER_PAUSE: Duration = Duration::from_secs(4);

#[derive(Args)]
pub(crate) struct Options {
    /// How long to go on. The round under way is finished
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..=1440))]
    minutes: u16,
    /// Fixes the workloads and the faults. The timing of real processes varies all the same
    #[arg(long, default_value_t = 0)]
    seed: u32,
}

pub(crate) async fn measure(setup: Setup, options: Options) -> anyhow::Result<Vec<Figure>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut cluster = Cluster::start(&setup, options.seed.into()).await?;
    let mut nemesis = Nemesis::new(options.seed.into());
    let outcome = tokio::select! {
        outcome = run(&mut cluster, &mut nemesis, &options) => outcome,
        _ = async { tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} } } => bail!("stopped"),
    };
    if outcome.is_err() {
        cluster.folder.disable_cleanup(true);
        std::fs::write(cluster.folder.path().join("faults"), nemesis.diary.join("\n"))?;
    }
    let writes = outcome.with_context(|| {
        format!("the logs and the faults are in {}", cluster.folder.path().display())
    })?;
    eprintln!("faults: {:?}", nemesis.counts);
    let (faults, minutes) = (nemesis.counts.values().sum::<usize>(), usize::from(options.minutes));
    Ok(vec![Figure {
        name: "Faults with no loss and no anomaly",
        measured: format!("{faults} in {minutes} minutes, with {writes} writes to the ledger"),
        target: "at least 200 in 30 minutes",
        is_met: faults * 30 >= 200 * minutes,
    }])
}

/// Returns how many writes the ledger has.
async fn run(
    cluster: &mut Cluster,
    nemesis: &mut Nemesis,
    options: &Options,
) -> anyhow::Result<u64> {
    let whole = cluster.site.clone();
    let connect = timeout(RECOVERY_LIMIT, whole.connect(&whole.nodes[0], true, RECOVERY_LIMIT));
    let client = connect.await.context("the first node does not answer")?;
    until_whole(cluster, &client).await?;
    let mut ledger = AbortOnDropHandle::new(tokio::spawn(Ledger::keep(whole.clone())));

    let (began, length) = (Instant::now(), Duration::from_mins(options.minutes.into()));
    for round in (0..).take_while(|_| began.elapsed() < length) {
        let (prefix, seed) = (format!("{round}-"), u64::from(options.seed) * 10_000 + round);
        let site =
            Arc::new(Site { prefix, seed, finishing: CancellationToken::new(), ..whole.clone() });
        let report = tokio::select! {
            report = play(cluster, nemesis, &client, site) => report.with_context(|| format!("round {round}"))?,
            ended = &mut ledger => return ended?.and(None.context("the ledger has ended")),
        };
        let faults: usize = nemesis.counts.values().sum();
        eprintln!(
            "round {round}, at {} s and {faults} faults: {report}",
            began.elapsed().as_secs()
        );
        ensure!(report.anomalies.is_empty(), "{}", report.anomalies.join("\n"));
        ensure!(report.counts[0].1 > 0, "the cluster did not serve");
    }
    whole.finishing.cancel();
    let ledger = ledger.await??;
    ledger.verify(&client).await?;
    let check = cluster.command().arg("check").args(cluster.volume()).output().await?;
    let said = String::from_utf8_lossy(&[check.stdout, check.stderr].concat()).into_owned();
    ensure!(check.status.success(), "atoll check: {said}");
    Ok(ledger.writes())
}

async fn play(
    cluster: &mut Cluster,
    nemesis: &mut Nemesis,
    client: &Client,
    site: Arc<Site>,
) -> anyhow::Result<Report> {
    let (workload, keys) = match site.seed % 4 {
        0 => (tokio::spawn(transactions::run(site.clone())), &registers::KEYS[..]),
        1 => (tokio::spawn(directories::run(site.clone())), &directories::CUTS[..]),
        2 => (tokio::spawn(redis::run(site.clone())), &redis::KEYS[..]),
        _ => (tokio::spawn(registers::run(site.clone())), &registers::KEYS[..]),
    };
    let workload = AbortOnDropHandle::new(workload);
    let _mover = AbortOnDropHandle::new(tokio::spawn(mover::run(site.clone(), keys, MOVER_PAUSE)));
    let began = Instant::now();
    while began.elapsed() < ROUND {
        nemesis::wait(cluster, Duration::from_secs(2)).await?;
        nemesis.storm(cluster).await?;
        until_whole(cluster, client).await?;
    }
    site.finishing.cancel();
    tokio::select! {
        report = workload => report.context("a client has met what no fault excuses"),
        failure = nemesis::wait(cluster, RECOVERY_LIMIT) => failure.and(None.context("the clients do not finish")),
    }
}

/// Waits until every process is ready. That a loss is possible counts as one.
async fn until_whole(cluster: &mut Cluster, client: &Client) -> anyhow::Result<()> {
    let is_whole = |status: &ClusterStatus| {
        status.nodes.iter().filter(|node| node.ready).count() == HOSTS - COORDINATORS.len()
            && status.coordinators.iter().any(|coordinator| coordinator.leader)
    };
    let (began, mut last) = (Instant::now(), None);
    while began.elapsed() < RECOVERY_LIMIT {
        nemesis::wait(cluster, Duration::from_millis(200)).await?;
        let Ok(Ok(status)) = timeout(Duration::from_secs(2), client.status()).await else {
            continue;
        };
        if let Some(loss) = status.losses.first() {
            bail!("{loss}");
        } else if is_whole(last.insert(status)) {
            return Ok(());
        }
    }
    bail!("the cluster does not recover: {last:#?}")
}
