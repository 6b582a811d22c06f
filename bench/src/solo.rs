//! Whether a stopped member of a remote group delays the others' commits.

use std::time::{Duration, Instant};

use atoll_client::Client;
use atoll_e2e::{FarSite, Setup, signal};
use nix::sys::signal::Signal::SIGSTOP;

use crate::figure::Figure;

const ROUND_TRIP: Duration = Duration::from_millis(40);
const COMMITS: usize = 150;

pub(crate) async fn measure(setup: Setup) -> anyhow::Result<Figure> {
    let cluster = setup.start().await?;
    cluster.settled().await?;
    let site = FarSite::start(&cluster, ROUND_TRIP, &[3]).await?;
    for member in &site.members {
        member.client().await?.get("shared/a").await?;
    }
    let writer = site.members[0].client().await?;
    let (median, worst) = commit_times(&writer).await?;
    signal(site.members[1].pid, SIGSTOP)?;
    let (median_after, worst_after) = commit_times(&writer).await?;
    let ratio = median_after.div_duration_f64(median);
    Ok(Figure {
        name: "A remote commit with one member stopped",
        measured: format!(
            "{ratio:.2} times the median of {median:.1?}; worst {worst_after:.0?}, and {worst:.0?} before"
        ),
        target: "at most 1.05 times",
        is_met: ratio <= 1.05,
    })
}

/// The median and the worst.
async fn commit_times(client: &Client) -> anyhow::Result<(Duration, Duration)> {
    let mut times = Vec::new();
    for _ in 0..COMMITS {
        let (transaction, began) = (client.begin(), Instant::now());
        transaction.put("shared/a", vec![0; 100]);
        transaction.commit().await?;
        times.push(began.elapsed());
    }
    times.sort();
    Ok((times[COMMITS / 2], times[COMMITS - 1]))
}
