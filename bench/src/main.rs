//! `atoll-bench`: starts clusters of real processes on loopback, and measures them.

mod failover;
mod memory;
mod moves;
mod oo7;
mod planner;
mod pool;
mod redis;
mod solo;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use atoll_api::quantity::ByteSize;
use atoll_e2e::Setup;
use clap::{Parser, Subcommand};

/// Measures Atoll on this machine. With no command it runs all but the slow `oo7` and `redis`.
///
/// It exits with 1 if a figure misses its target. Volumes go in the temporary folder (TMPDIR).
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// The binary to measure [default: the `atoll` beside this program]
    #[arg(long, global = true)]
    atoll: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Time from the death or hang of an owner until all its keys take writes again
    Failover {
        /// How often to send each signal
        #[arg(long, default_value_t = ROUNDS, value_parser = clap::value_parser!(u8).range(1..))]
        rounds: u8,
    },
    /// Peak resident memory of a node, with data of ten times the memory of all nodes
    Memory {
        /// The memory of each of the three nodes
        #[arg(long, default_value_t = MEMORY)]
        memory: ByteSize,
    },
    /// The share of reads from memory, with data that fits the pool but not one node
    Pool,
    /// The pause and the misses that moves cause, and how soon ownership follows a hot spot
    Moves,
    /// The planner alone: the MBFS paper's simulation, and its time for 1,000 nodes
    Planner,
    /// The time of a remote group's commits, with and without a stopped member
    Solo,
    /// What a remote group saves on the OO7 workload of the BuddyCache paper
    Oo7(oo7::Options),
    /// The Redis port beside Redis. Needs Linux, two cores, redis-server and redis-benchmark
    Redis(redis::Options),
}

const ROUNDS: u8 = 5;
const MEMORY: ByteSize = ByteSize::mebibytes(64);

/// A measurement beside its target.
struct Figure {
    name: &'static str,
    measured: String,
    target: &'static str,
    is_met: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let cli = Cli::parse();
    let beside =
        std::env::current_exe().context("cannot find this program")?.with_file_name("atoll");
    let atoll = cli.atoll.unwrap_or(beside);
    ensure!(
        atoll.is_file(),
        "there is no {}; build it with `cargo build --release`",
        atoll.display()
    );

    let all = || {
        vec![
            Command::Failover { rounds: ROUNDS },
            Command::Memory { memory: MEMORY },
            Command::Pool,
            Command::Moves,
            Command::Planner,
            Command::Solo,
        ]
    };
    let mut all_met = true;
    for command in cli.command.map_or_else(all, |command| vec![command]) {
        let setup = Setup::new(&atoll);
        let figures = match command {
            Command::Failover { rounds } => failover::measure(setup, rounds).await?,
            Command::Memory { memory } => vec![memory::measure(setup, memory).await?],
            Command::Pool => vec![pool::measure(setup).await?],
            Command::Moves => moves::measure(setup).await?,
            Command::Planner => planner::measure(),
            Command::Solo => vec![solo::measure(setup).await?],
            Command::Oo7(options) => oo7::measure(setup, options).await?,
            Command::Redis(options) => redis::measure(setup, options).await?,
        };
        for Figure { name, measured, target, is_met } in figures {
            println!(
                "{name}: {measured}; target {target}: {}",
                if is_met { "met" } else { "MISSED" }
            );
            all_met &= is_met;
        }
    }
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
