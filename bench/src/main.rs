//! `atoll-bench`: measures clusters of real processes on this machine, and replays traces.

mod affinity;
mod caching;
mod chaos;
mod failover;
mod figure;
mod long_reads;
mod memory;
mod moves;
mod oo7;
mod overload;
mod planner;
mod pool;
mod queries;
mod redis;
mod replay;
mod rig;
mod runtime;
mod s3;
mod soak;
mod solo;
mod writes;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use atoll_api::quantity::ByteSize;
use atoll_e2e::Setup;
use clap::{Parser, Subcommand};

use crate::figure::Figure;
use crate::runtime::finish;

/// Measures Atoll on this machine. With no command it runs those from `failover` to `solo`.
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
    /// Reads beside Redis. Needs Linux, two cores, redis-server and redis-benchmark
    Redis(redis::Options),
    /// Durable writes beside Redis and Kvrocks. Needs Linux, two cores, redis-server and kvrocks
    Writes(writes::Options),
    /// Many writers on a volume that is slow to answer. Needs `e2e/s3/run` around it
    S3Writes(writes::S3Options),
    /// Transactions over three owners on a volume that is slow to answer. Needs `e2e/s3/run` around it
    S3Transactions,
    /// The eviction policies on the papers' workloads, in replay
    Caching(caching::Options),
    /// Three ways to route the queries of white pages and of auctions, beside one shared memory
    Affinity(affinity::Options),
    /// The time of a query, and the memory of a listing, among ten times the objects
    Queries {
        /// How many objects the smaller directory has
        #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1000..=1_000_000))]
        objects: u32,
    },
    /// Real processes in network namespaces under faults, with every history checked
    ///
    /// Needs root, iproute2, iptables, libfaketime, and `e2e/s3/run` around it.
    Chaos(chaos::Options),
    /// Whether memory, open files and the volume level off under steady overwrites
    Soak {
        /// Receipts stay for ten minutes, so a third of this should be no less
        #[arg(long, default_value_t = 36, value_parser = clap::value_parser!(u16).range(1..=1440))]
        minutes: u16,
    },
    /// A write with `durability: Memory` beside one with `Volume`. Needs `e2e/s3/run` around it
    Durability,
    /// The S3 requests of an idle and of a busy cluster. Needs `e2e/s3/run` around it
    Requests,
    /// A cold scan and a backup, with 30 ms added to each call. Needs `e2e/s3/run` around it
    LongReads {
        /// How much the backup holds, in objects of 1,000 bytes
        #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
        megabytes: u32,
    },
    /// A node under ten times the writes that it can take. Needs `e2e/s3/run` around it
    Overload(overload::Options),
    /// The hit ratios of a trace of your own, in the nodes' cache code with no network
    Replay(replay::Options),
    /// Prints one of the papers' workloads as a trace
    Workload(caching::Shape),
}

const ROUNDS: u8 = 5;
const MEMORY: ByteSize = ByteSize::mebibytes(64);

fn main() -> ExitCode {
    run_all(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run_all(cli: Cli) -> anyhow::Result<ExitCode> {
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
        for Figure { name, measured, target, is_met } in run(command, || setup(&cli.atoll))? {
            println!(
                "{name}: {measured}; target {target}: {}",
                if is_met { "met" } else { "MISSED" }
            );
            all_met &= is_met;
        }
    }
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run(
    command: Command,
    setup: impl FnOnce() -> anyhow::Result<Setup>,
) -> anyhow::Result<Vec<Figure>> {
    Ok(match command {
        Command::Failover { rounds } => finish(failover::measure(setup()?, rounds))?,
        Command::Memory { memory } => vec![finish(memory::measure(setup()?, memory))?],
        Command::Pool => vec![finish(pool::measure(setup()?))?],
        Command::Moves => finish(moves::measure(setup()?))?,
        Command::Planner => planner::measure(),
        Command::Solo => vec![finish(solo::measure(setup()?))?],
        Command::Oo7(options) => finish(oo7::measure(setup()?, options))?,
        Command::Redis(options) => finish(redis::measure(setup()?, options))?,
        Command::Writes(options) => {
            // With a second thread on their core, the clients would be slower than Redis.
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(writes::measure(setup()?, options))?
        }
        Command::S3Writes(options) => finish(writes::measure_on_s3(setup()?, options))?,
        Command::S3Transactions => finish(writes::transactions_on_s3(setup()?))?,
        Command::Caching(options) => caching::measure(options)?,
        Command::Affinity(options) => affinity::measure(options, setup)?,
        Command::Queries { objects } => finish(queries::measure(setup()?, objects))?,
        Command::Chaos(options) => finish(chaos::measure(setup()?, options))?,
        Command::Soak { minutes } => finish(soak::measure(setup()?, minutes))?,
        Command::Durability => vec![finish(s3::durability(setup()?))?],
        Command::Requests => finish(s3::requests(setup()?)).map(|()| Vec::new())?,
        Command::LongReads { megabytes } => finish(long_reads::measure(setup()?, megabytes))?,
        Command::Overload(options) => finish(overload::measure(setup()?, options))?,
        Command::Replay(options) => replay::run(options, setup).map(|()| Vec::new())?,
        Command::Workload(shape) => shape.print().map(|()| Vec::new())?,
    })
}

fn setup(atoll: &Option<PathBuf>) -> anyhow::Result<Setup> {
    let beside =
        std::env::current_exe().context("cannot find this program")?.with_file_name("atoll");
    let atoll = atoll.clone().unwrap_or(beside);
    ensure!(
        atoll.is_file(),
        "there is no {}; build it with `cargo build --release`",
        atoll.display()
    );
    Ok(Setup::new(atoll))
}
