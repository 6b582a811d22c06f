//! Whether a pipeline that waits for a hung owner slows the writers of its other keys.

use std::time::Duration;

use anyhow::{Context, bail};
use atoll_e2e::{Cluster, signal};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use super::keys::Keys;
use super::load::Load;
use super::shares::shares_of;
use crate::figure::Figure;
use crate::rig::clients::lasting;

/// The pipeline has so many keys of each node, and the other writers use just those.
const KEYS: usize = 4;
/// It is shorter than the time after which the pipeline gets an error.
const TURN: Duration = Duration::from_secs(5);

pub(super) async fn measure(cluster: &Cluster) -> anyhow::Result<Figure> {
    let shares = shares_of(cluster, 1000).await?;
    let (hung, healthy) = shares.split_last().context("there is no node")?;
    let addresses = Vec::from_iter(healthy.iter().flat_map(|share| share.address.clone()));
    let write = || {
        let keys = healthy.iter().flat_map(|share| &share.numbers[..KEYS]).copied().cycle();
        Load::one_at_a_time(addresses.len()).send(&addresses, lasting(TURN, keys))
    };
    let usual = write().await?;

    let coordinators = cluster.settled().await?.coordinators;
    let paused = Vec::from_iter(coordinators.iter().map(|own| own.pid).chain([hung.node.pid]));
    paused.iter().try_for_each(|pid| signal(*pid, SIGSTOP))?;
    let mixed = (0..KEYS).flat_map(|index| shares.iter().map(move |share| share.numbers[index]));
    let pipeline = Load::Set { clients: 1, pipeline: KEYS * shares.len(), keys: Keys::Flat };
    let meanwhile = tokio::select! {
        biased;
        _ = pipeline.send(&addresses, mixed) => None,
        speed = write() => Some(speed),
    };
    paused.iter().try_for_each(|pid| signal(*pid, SIGCONT))?;
    let Some(meanwhile) = meanwhile.transpose()? else { bail!("the pipeline did not wait") };

    let ratio = usual.per_second / meanwhile.per_second;
    Ok(Figure {
        name: "A write while a pipeline with its key waits for a hung owner",
        measured: format!(
            "{ratio:.2} times the usual mean; the slowest took {:.0} ms",
            meanwhile.slowest_ms
        ),
        target: "at most 2 times",
        is_met: ratio <= 2.0,
    })
}
