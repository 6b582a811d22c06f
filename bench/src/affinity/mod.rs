//! `atoll-bench affinity`: where queries should run, in replay and on real nodes.

mod live;
mod replay;
mod routing;
mod workloads;

use std::thread;

use atoll_e2e::Setup;
use clap::{Args, ValueEnum, value_parser};

use self::replay::Outcome;
use self::routing::Routing;
use self::workloads::{Site, Workload};
use crate::figure::Figure;
use crate::runtime::finish;

/// The share of the ideal's hit ratio that affinity is to reach.
const TARGET: f64 = 0.9;

#[derive(Args)]
pub(crate) struct Options {
    /// Run only this workload
    #[arg(long)]
    site: Option<Site>,
    /// The numbers of nodes to replay
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1,2,4,8,12,16", value_parser = value_parser!(u8).range(1..=64))]
    nodes: Vec<u8>,
    /// Divide the dissertation's data, queries and memory by this
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u16).range(1..=400))]
    divisor: u16,
    /// Run three real nodes instead of the replay
    #[arg(long)]
    live: bool,
}

pub(crate) fn measure(
    options: Options,
    setup: impl FnOnce() -> anyhow::Result<Setup>,
) -> anyhow::Result<Vec<Figure>> {
    let setup = options.live.then(setup).transpose()?;
    let sites =
        Site::value_variants().iter().filter(|site| options.site.is_none_or(|own| own == **site));
    let mut figures = Vec::new();
    for site in sites {
        let workload = site.workload(options.divisor.into());
        match &setup {
            Some(setup) => {
                figures.push(live_figure(*site, finish(live::measure(setup, &workload))?))
            }
            None => figures.extend(compare(*site, &workload, &options.nodes)?),
        }
    }
    Ok(figures)
}

fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

fn live_figure(site: Site, [in_turn, by_hash, by_affinity]: [f64; 3]) -> Figure {
    let shown = [by_affinity, by_hash, in_turn].map(percent);
    Figure {
        name: "Local hits on three real nodes",
        measured: format!(
            "{site:?}: {} by affinity, {} by hash, {} in turn",
            shown[0], shown[1], shown[2]
        ),
        target: "most by affinity",
        is_met: by_affinity > by_hash.max(in_turn),
    }
}

/// Prints a table without peer fetch, and one with it.
fn compare(site: Site, workload: &Workload, counts: &[u8]) -> anyhow::Result<Vec<Figure>> {
    let mut rows = Vec::new();
    for nodes in counts.iter().map(|nodes| usize::from(*nodes)) {
        let (alone, pooled) = thread::scope(|scope| {
            let pooled = scope.spawn(|| replay::run(workload, nodes, true));
            (replay::run(workload, nodes, false), pooled.join().expect("a replay has panicked"))
        });
        rows.push((nodes, [alone?, pooled?]));
    }
    let mut figures = Vec::new();
    for (index, fetch) in ["without peer fetch", "with peer fetch"].into_iter().enumerate() {
        println!(
            "{site:?} {fetch}: local hits (and those in any memory), and affinity's busiest node\n"
        );
        let names = String::from_iter(
            Routing::ALL.map(|routing| format!("{:>16}", format!("{routing:?}"))),
        );
        println!("{:>5}{names}{:>8}{:>9}", "nodes", "Ideal", "busiest");
        let (mut least, mut is_best) = (f64::MAX, true);
        for (nodes, outcomes) in &rows {
            let [in_turn, by_hash, own, Outcome { local_ratio: ideal, .. }] = &outcomes[index];
            let cell = |it: &Outcome| {
                format!(
                    "{:>16}",
                    format!("{} ({})", percent(it.local_ratio), percent(it.memory_ratio))
                )
            };
            let cells = String::from_iter([in_turn, by_hash, own].map(cell));
            println!("{nodes:5}{cells}{:>8}{:>8.1}x", percent(*ideal), own.imbalance);
            least = least.min(own.local_ratio / ideal);
            is_best &=
                *nodes == 1 || own.local_ratio > in_turn.local_ratio.max(by_hash.local_ratio);
        }
        println!();
        let rank = if is_best { "always" } else { "NOT always" };
        figures.push(Figure {
            name: "Affinity's local hits",
            measured: format!(
                "{site:?} {fetch}: {rank} the most, and at least {} of the ideal's",
                percent(least)
            ),
            target: "the most, and 90%",
            is_met: is_best && least >= TARGET,
        });
    }
    Ok(figures)
}
