//! `atoll-bench replay`: a trace through the nodes' own cache code.

mod baselines;
mod layout;
mod live;
mod reading;
mod report;
mod run;
mod trace;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use atoll_api::Eviction;
use atoll_api::limits::MAX_VALUE_BYTES;
use atoll_api::quantity::ByteSize;
use atoll_e2e::Setup;
use atoll_placement::Escape;
use clap::{ArgGroup, Args, value_parser};

use self::layout::Layout;
use self::report::Report;
pub(crate) use self::run::{OBJECT_BYTES, Outcome, Ratios, Room, Run};
pub(crate) use self::trace::Trace;

#[derive(Args)]
#[command(group = ArgGroup::new("room").required(true))]
pub(crate) struct Options {
    /// A text file with one request on each line, as KEY [NODE [SIZE]], or - for standard input.
    /// NODE is any name, or - to deal requests in turn. SIZE is in bytes. A header may name other
    /// columns, and `#` begins a comment
    trace: PathBuf,
    #[command(flatten)]
    layout: Layout,
    /// How many nodes. If the trace names more, they share these
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u16).range(1..=1000))]
    nodes: u16,
    /// How many objects all nodes hold together, each in a page of its own
    #[arg(long, value_name = "OBJECTS", group = "room", value_parser = value_parser!(u32).range(1..))]
    capacity: Option<u32>,
    /// Or the cacheSize of each node, such as 512Mi. Keys of one directory then share pages, and
    /// all overheads count
    #[arg(long, value_name = "SIZE", group = "room")]
    cache_size: Option<ByteSize>,
    /// Lottery, NChance, NChanceDist, SeDa, Random or None
    #[arg(long, alias = "eviction", value_name = "POLICY", default_value_t)]
    policy: Eviction,
    /// The size of an object for which the trace has none [default: 2Ki]
    #[arg(long, value_name = "SIZE")]
    object_size: Option<ByteSize>,
    /// Do not note which nodes read a page
    #[arg(long, conflicts_with = "live")]
    no_intention_sets: bool,
    /// Also send the trace to real nodes on this machine
    #[arg(long)]
    live: bool,
    /// How many requests real nodes get at once
    #[arg(long, value_name = "N", default_value_t = 1, requires = "live", value_parser = value_parser!(u16).range(1..=1024))]
    in_flight: u16,
    /// Print JSON, with ratios from 0 to 1
    #[arg(long)]
    json: bool,
}

/// `setup` is called only if real nodes are needed.
pub(crate) fn run(
    options: Options,
    setup: impl FnOnce() -> anyhow::Result<Setup>,
) -> anyhow::Result<()> {
    let (nodes, room) = (options.nodes.into(), options.room()?);
    let setup = options.live.then(|| live::check(nodes).and_then(|()| setup())).transpose()?;
    let live_size = setup.as_ref().and_then(|_| live::object_bytes(nodes, room));
    let size = options.object_size.map(|size| size.0).or(live_size).unwrap_or(OBJECT_BYTES);
    ensure!(size <= MAX_VALUE_BYTES, "--object-size is at most {}", ByteSize(MAX_VALUE_BYTES));

    let trace = read(&options.trace, options.layout, nodes)?;
    trace.doubts(nodes).iter().for_each(|doubt| eprintln!("warning: {doubt}"));
    let mut run = Run::new(&trace, nodes, room, options.policy, size)?;
    run.settings.tuning.tracks_intentions = !options.no_intention_sets;
    let outcome = run.replay()?;
    let measure = |setup| live::measure(setup, &run, &outcome, options.in_flight.into());
    let live = setup.map(|setup| crate::runtime::finish(measure(setup))).transpose()?;

    let report = Report::new(&run, &outcome, live);
    let text =
        if options.json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
    Ok(writeln!(io::stdout(), "{text}")?)
}

impl Options {
    fn room(&self) -> anyhow::Result<Room> {
        let Some(size) = self.cache_size else {
            return Ok(Room::Objects(self.capacity.context("give --capacity")? as usize));
        };
        let sizes = ByteSize::mebibytes(1)..=ByteSize::mebibytes(1 << 24);
        ensure!(
            sizes.contains(&size),
            "--cache-size goes from {} to {}",
            sizes.start(),
            sizes.end()
        );
        Ok(Room::CacheSize(size))
    }
}

fn read(path: &Path, layout: Layout, nodes: usize) -> anyhow::Result<Trace> {
    if path == "-" {
        return reading::read("standard input", io::stdin().lock(), layout, nodes);
    }
    let name = path.escaped().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    reading::read(&name, file, layout, nodes)
}
