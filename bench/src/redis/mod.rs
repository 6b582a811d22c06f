//! Reads through the Redis port beside Redis itself, with all servers on one core and the client on another.

mod load;
mod one_node;
mod three_nodes;
mod tool;

use atoll_e2e::Setup;
use clap::{Args, ValueEnum, value_parser};

use crate::Figure;
use crate::rig::NO_MIGRATIONS;
use crate::rig::cores::Cores;

const CLIENTS: usize = 50;
const PIPELINE: usize = 16;
const VALUE_BYTES: usize = 100;

#[derive(Args)]
pub(crate) struct Options {
    /// How many keys one node gets. `memory` adds as many again, and `sources` uses 60,000 at most
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1000..1 << 31))]
    keys: u32,
    /// How many turns each server gets. The figures are medians
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only these cases
    #[arg(long, value_delimiter = ',')]
    only: Vec<Case>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// GET from memory, in pipelines
    Get,
    /// GET from memory, with no pipeline
    GetSingle,
    /// Memory for each cached object
    Memory,
    /// On three nodes: GET from the volume, a peer, a local copy and the owner, and over gRPC
    Sources,
    /// On three nodes: GET with data of ten times their caches
    Overflow,
}

struct Bench {
    setup: Setup,
    options: Options,
    cores: Cores,
}

impl Bench {
    fn runs(&self, case: Case) -> bool {
        self.options.only.is_empty() || self.options.only.contains(&case)
    }
}

pub(crate) async fn measure(setup: Setup, options: Options) -> anyhow::Result<Vec<Figure>> {
    let migration = NO_MIGRATIONS.into();
    let bench = Bench { setup: Setup { migration, ..setup }, options, cores: Cores::claim()? };
    let mut figures = Vec::new();
    if bench.runs(Case::Get) || bench.runs(Case::GetSingle) {
        figures.extend(one_node::speed(&bench).await?);
    }
    if bench.runs(Case::Memory) {
        figures.push(one_node::memory(&bench).await?);
    }
    if bench.runs(Case::Sources) {
        figures.push(three_nodes::sources(&bench).await?);
    }
    if bench.runs(Case::Overflow) {
        three_nodes::overflow(&bench).await?;
    }
    Ok(figures)
}
