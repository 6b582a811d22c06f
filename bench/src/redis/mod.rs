//! Reads through the Redis port beside Redis itself, with all servers on one core and the client on another.

mod bench;
mod load;
mod one_node;
mod three_nodes;
mod tool;

use atoll_e2e::Setup;

pub(crate) use self::bench::Options;
use self::bench::{Bench, Case};
use crate::figure::Figure;
use crate::rig::NO_MIGRATIONS;
use crate::rig::cores::Cores;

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
