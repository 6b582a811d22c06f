//! Which node owns which of the flat keys.

use anyhow::{Context, ensure};
use atoll_client::NodeStatus;
use atoll_e2e::{Cluster, Leader};
use atoll_placement::Address;

use super::keys::Keys;

/// One node, and its share of the keys.
pub(super) struct Share {
    pub(super) node: NodeStatus,
    /// Its Redis port, as the one address of a load.
    pub(super) address: [String; 1],
    /// The numbers of its keys.
    pub(super) numbers: Vec<u32>,
}

/// Divides the first `count` keys.
pub(super) async fn shares_of(cluster: &Cluster, count: u32) -> anyhow::Result<Vec<Share>> {
    let (nodes, mut shares) = (cluster.settled().await?.nodes, Vec::new());
    let table = Leader::of(&cluster.client().await?).await?.table().await?;
    for node in nodes {
        let address = [node.resp.clone().context("the node has no Redis port")?];
        shares.push(Share { node, address, numbers: Vec::new() });
    }
    for number in 0..count {
        let mut key = Vec::new();
        Keys::Flat.write(&mut key, number)?;
        let owner = table.owner_at(&Address::of(&key)?).context("a key has no owner")?;
        let share = shares.iter_mut().find(|share| share.node.name == owner.contact.name);
        share.context("an owner has left")?.numbers.push(number);
    }
    ensure!(shares.iter().all(|share| !share.numbers.is_empty()), "a node owns no key");
    Ok(shares)
}
