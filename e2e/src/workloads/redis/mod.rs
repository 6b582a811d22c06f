//! Clients of the Redis port, at home and in both remote groups: `pipelines`, transactions with
//! `watches`, and `groups` of keys that `MSET` writes together.

mod connection;
mod groups;
mod pipelines;
mod replies;
mod user;
mod watches;

use std::ops::Range;
use std::sync::Arc;

pub use self::connection::{Connection, Words, words};
use self::pipelines::Pace;
use self::user::User;
use super::{Report, Site};

/// Keys of all three parts, for a mover to move.
pub const KEYS: [&str; 10] =
    ["p0", "p3", "pd/1", "bp0", "bp3", "w-0-0", "w-2-1", "g0-0", "g0-3", "g1-1"];
/// Checks that each connection's commands take effect once and in order, and that no transaction
/// and no `MSET` is lost or torn.
pub async fn run(site: Arc<Site>) -> Report {
    let users = |ids: Range<u64>| Vec::from_iter(ids.map(|id| User::new(&site, id)));
    let (pipelines, bursts, watches, groups) = tokio::join!(
        pipelines::run(&site, users(0..5), Pace::Steady),
        pipelines::run(&site, users(16..21), Pace::Bursts),
        watches::run(&site, users(5..11)),
        groups::run(&site, users(11..16)),
    );
    Report::of([
        ("pipelined appends", pipelines),
        ("appends in bursts", bursts),
        ("EXECs", watches),
        ("MSETs", groups),
    ])
}
