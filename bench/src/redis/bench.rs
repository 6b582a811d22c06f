//! The settings of a run: its flags, and the shape of its load.

use atoll_e2e::Setup;
use clap::{Args, ValueEnum, value_parser};

use crate::rig::cores::Cores;

pub(super) const CLIENTS: usize = 50;
pub(super) const PIPELINE: usize = 16;
pub(super) const VALUE_BYTES: usize = 100;

#[derive(Args)]
pub(crate) struct Options {
    /// How many keys one node gets. `memory` adds as many again, and `sources` uses 60,000 at most
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1000..1 << 31))]
    pub(super) keys: u32,
    /// How many turns each server gets. The figures are medians
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    pub(super) rounds: u8,
    /// Run only these cases
    #[arg(long, value_delimiter = ',')]
    only: Vec<Case>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Case {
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

/// One run, with what all its cases share.
pub(super) struct Bench {
    pub(super) setup: Setup,
    pub(super) options: Options,
    pub(super) cores: Cores,
}

impl Bench {
    pub(super) fn runs(&self, case: Case) -> bool {
        self.options.only.is_empty() || self.options.only.contains(&case)
    }
}
