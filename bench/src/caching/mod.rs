//! `atoll-bench caching`: the eviction policies on the papers' workloads, in replay.

mod experiments;
mod plots;
mod workloads;

use std::path::PathBuf;

use anyhow::Context;
use atoll_api::Eviction;
use clap::{Args, ValueEnum};

use self::experiments::{NODES, Scale};
pub(crate) use self::workloads::Shape;
use self::workloads::Workload;
use crate::figure::Figure;

const SCALE: Scale = Scale { keys_per_node: 1000, requests_per_key: 20 };
/// The plots take over 400 replays.
const PLOT_SCALE: Scale = Scale { keys_per_node: 300, requests_per_key: 15 };

#[derive(Args)]
pub(crate) struct Options {
    /// Also draw hit ratio against memory and against node count, as two SVG files in this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
}

pub(crate) fn measure(options: Options) -> anyhow::Result<Vec<Figure>> {
    if let Some(folder) = &options.plots {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    print_policies()?;
    let figures = vec![intention_sets()?, half_full()?, upkeep()?, scan()?];
    options.plots.map(|folder| plots::draw(PLOT_SCALE, &folder)).transpose()?;
    Ok(figures)
}

fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

fn print_policies() -> anyhow::Result<()> {
    println!("Misses (and local hits) of {NODES} nodes\n");
    println!("{:8}{}", "", String::from_iter(Eviction::ALL.map(|policy| format!("{policy:>16}"))));
    for workload in Workload::value_variants() {
        let cells = SCALE.compare(*workload, Eviction::ALL)?.into_iter().map(|ratios| {
            format!(
                "{:>16}",
                format!("{} ({})", percent(ratios.miss_ratio), percent(ratios.local_ratio))
            )
        });
        println!("{:8}{}", format!("{workload:?}"), String::from_iter(cells));
    }
    println!();
    Ok(())
}

fn intention_sets() -> anyhow::Result<Figure> {
    let local = |workload| anyhow::Ok(SCALE.intention_sets(workload)?.map(|it| it.local_ratio));
    let (search, random) = (local(Workload::Search)?, local(Workload::Random)?);
    let change = |[without, with]: [f64; 2]| format!("{} to {}", percent(without), percent(with));
    Ok(Figure {
        name: "Local hits with intention sets",
        measured: format!("{} on search, {} on random", change(search), change(random)),
        target: "more on search alone",
        is_met: search[1] - search[0] > 0.01 && (random[1] - random[0]).abs() <= 0.01,
    })
}

fn half_full() -> anyhow::Result<Figure> {
    let misses = |policy| anyhow::Ok(SCALE.half_full(policy)?.miss_ratio);
    let (lottery, random) = (misses(Eviction::Lottery)?, misses(Eviction::Random)?);
    Ok(Figure {
        name: "Misses with half the nodes full",
        measured: format!("{} by Lottery, {} by Random", percent(lottery), percent(random)),
        target: "fewer by Lottery",
        is_met: lottery < random,
    })
}

fn upkeep() -> anyhow::Result<Figure> {
    let (scale, mut growths) = (Scale { keys_per_node: 500, requests_per_key: 10 }, Vec::new());
    let mut raw_growths = Vec::new();
    for workload in [Workload::Search, Workload::Random] {
        println!(
            "{:8}{:^24}{:^18}{:^20}",
            format!("{workload:?}"),
            "Per request",
            "Per remote read",
            "Per page"
        );
        println!(
            "{:>8}{:>12}{:>12}{:>12}{:>22}",
            "nodes", "messages", "renewals", "calls", "directory bytes"
        );
        let mut rows = Vec::new();
        for nodes in [5, 10, 20, 50, 100] {
            let it = scale.upkeep(workload, nodes)?;
            println!(
                "{nodes:8}{:12.2}{:12.2}{:12.2}{:22.0}",
                it.messages_per_request,
                it.renewals_per_request,
                it.calls_per_remote_read,
                it.directory_bytes_per_page
            );
            rows.push(it);
        }
        let (few, many) = (&rows[0], &rows[rows.len() - 1]);
        growths.push(many.calls_per_remote_read / few.calls_per_remote_read);
        raw_growths.push(many.messages_per_request / few.messages_per_request);
        println!();
    }
    Ok(Figure {
        name: "Calls per remote read from 5 to 100 nodes",
        measured: format!(
            "{:.2} times on search and {:.2} on random, with {:.2} and {:.2} times the messages",
            growths[0], growths[1], raw_growths[0], raw_growths[1]
        ),
        target: "at most 1.1",
        is_met: growths.iter().all(|growth| *growth <= 1.1),
    })
}

fn scan() -> anyhow::Result<Figure> {
    let loss = |policy, scanners| {
        SCALE.scan(policy, scanners).map(|[alone, beside]| (alone - beside) * 100.0)
    };
    let (one, all) = (loss(Eviction::Lottery, 1)?, loss(Eviction::Lottery, NODES)?);
    Ok(Figure {
        name: "A hot set's loss to a scan of ten pools",
        measured: format!(
            "{one:.1} points if one node scans, {all:.1} if all do; by NChance {:.1} and {:.1}",
            loss(Eviction::NChance, 1)?,
            loss(Eviction::NChance, NODES)?
        ),
        target: "at most 5",
        is_met: one.max(all) <= 5.0,
    })
}
