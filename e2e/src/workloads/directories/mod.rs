//! Directories, renames, links and queries.

mod hazards;
mod model;
mod queries;
mod tree;

use std::sync::Arc;
use std::time::Duration;

pub use self::tree::CUTS;
use super::{Finding, Report, Site, User, tick};

/// Every request gets its answer in the end, so none stays in doubt.
pub const PATIENCE: Duration = Duration::from_secs(250);

/// Checks that they keep to their models, and that no hazard shows.
pub async fn run(site: Arc<Site>) -> Report {
    let endpoints = [&site.nodes[0], &site.nodes[1], &site.nodes[2], &site.strict];
    let way = |id: u64| {
        (endpoints[id as usize % endpoints.len()].as_str(), id.is_multiple_of(3), PATIENCE)
    };
    let (first, second, races, expiries, links, queries) = tokio::join!(
        async { tree::run(&site.key("t0/"), site.users(0..4, way).await).await },
        async { tree::run(&site.key("t1/"), site.users(4..8, way).await).await },
        async { hazards::remove_and_make_below(site.users(8..10, way).await).await },
        async { hazards::change_and_write_below(site.users(10..14, way).await).await },
        async { hazards::switch_a_link(site.users(14..17, way).await).await },
        async { queries::run(&site, site.users(17..22, way).await).await },
    );
    let names = ["tree", "tree", "races", "expiries", "links", "queries"];
    Report::of(names.into_iter().zip([first, second, races, expiries, links, queries]))
}
