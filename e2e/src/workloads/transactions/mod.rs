//! Transactions, sessions, locks, watches and backups, from home and from both remote groups.

mod backups;
mod bank;
mod lists;
mod locks;
mod pace;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use super::{Report, Site, User, serial};

/// Checks that the transactions are strictly serializable, and that the rest keep their promises.
pub async fn run(site: Arc<Site>) -> Report {
    let Site { nodes, far, strict, .. } = &*site;
    let endpoints = [&nodes[0], &nodes[1], &nodes[2], far, far, strict];
    let way = |id: u64| {
        // Some give up soon, which leaves commits in doubt and goes on reading where it is cut off.
        let timeout = Duration::from_millis(if id / 6 == 1 { 400 } else { 6000 });
        (endpoints[id as usize % endpoints.len()].as_str(), id.is_multiple_of(2), timeout)
    };
    let judge = site.connect(&nodes[0], true, Duration::from_secs(120)).await;
    bank::open(&site, &judge).await;
    let (history, bank, locks, watched, backups) = tokio::join!(
        async { lists::run(&site, site.users(0..12, way).await, &judge).await },
        async { bank::run(&site, site.users(12..18, way).await, &judge).await },
        async { locks::run(site.users(19..22, way).await).await },
        async { watcher::run(site.users(24..25, way).await.remove(0)).await },
        async { backups::run(site.users(30..32, way).await).await },
    );
    Report::of([
        ("commits", (history.anomaly(), history.count(serial::End::Committed))),
        ("session reads", (history.broken_session(), history.count(serial::End::SessionRead))),
        ("transfers", bank),
        ("locks", locks),
        ("changes watched", (watcher::anomaly(&watched, &history), watched.len())),
        ("backups", backups),
    ])
}
