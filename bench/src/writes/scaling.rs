//! What four nodes take beside one, when each has the same small share of a core.

use std::time::Duration;

use atoll_e2e::Cluster;
use futures::future::try_join_all;
use rand::prelude::*;

use super::keys::Keys;
use super::load::{CLIENTS, Load};
use super::shares::shares_of;
use crate::figure::Figure;
use crate::rig::clients::lasting;
use crate::rig::quota::Quota;

/// Four nodes and their coordinators fit one core.
const CORES: f64 = 0.2;

/// Pipelined writes a second: of clients that go straight to owners, and of those that go to any node.
pub(super) async fn rates(
    cluster: &Cluster,
    keys: u32,
    turn: Duration,
) -> anyhow::Result<[f64; 2]> {
    let shares = shares_of(cluster, keys).await?;
    let quotas = shares.iter().map(|share| Quota::set(share.node.pid, CORES));
    let _quotas = quotas.collect::<anyhow::Result<Vec<_>>>()?;

    let load = Load::Set { clients: CLIENTS / shares.len(), pipeline: 16, keys: Keys::Flat };
    let direct = try_join_all(shares.iter().map(|share| {
        let mut rng = SmallRng::seed_from_u64(0);
        let own = std::iter::from_fn(move || share.numbers.choose(&mut rng).copied());
        load.send(&share.address, lasting(turn, own))
    }));
    let direct = direct.await?.iter().map(|speed| speed.per_second).sum();

    let addresses = Vec::from_iter(shares.iter().flat_map(|share| share.address.clone()));
    let mut rng = SmallRng::seed_from_u64(1);
    let all = std::iter::repeat_with(|| rng.random_range(0..keys));
    let any = Load::pipelined(Keys::Flat).send(&addresses, lasting(turn, all)).await?;
    Ok([direct, any.per_second])
}

/// Takes the rates of one node, and those of four.
pub(super) fn figures(one: [f64; 2], four: [f64; 2]) -> [Figure; 2] {
    // With one node, both kinds of client do the same.
    let one = one[0].midpoint(one[1]);
    let figure = |name, rate: f64, target, least| Figure {
        name,
        measured: format!("{:.2} times one node's {one:.0} a second", rate / one),
        target,
        is_met: rate / one >= least,
    };
    [
        figure("Four nodes, with clients that go to owners", four[0], "at least 3.4", 3.4),
        figure("Four nodes, with clients that go to any", four[1], "at least 2", 2.0),
    ]
}
