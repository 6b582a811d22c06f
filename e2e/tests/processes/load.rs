//! A load that checks itself while a test disturbs the cluster.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_client::{Client, ClusterStatus};
use atoll_e2e::{Cluster, until};
use futures::future::join_all;

use crate::through;

/// Enough to have some in every node's buckets.
const KEYS: usize = 32;

/// Writes and reads back many keys while `disturb` runs. No request may fail. Returns the last
/// value of each key.
pub(crate) async fn under_load(
    client: &Client,
    disturb: impl Future<Output = ()>,
) -> BTreeMap<String, String> {
    let done = AtomicBool::new(false);
    let writer = async |index| {
        let key = format!("load-{index}/key");
        for round in 0.. {
            let (is_last, value) = (done.load(Ordering::Relaxed), format!("{round}"));
            client.put(&key, value.clone()).await.unwrap();
            assert_eq!(client.get(&key).await.unwrap().unwrap().value, value);
            if is_last {
                return (key, value);
            }
            // A pace, so that the machine has time left for the cluster.
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        unreachable!()
    };
    let disturb = async {
        disturb.await;
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(join_all((0..KEYS).map(writer)), disturb).0.into_iter().collect()
}

/// A cluster is ready before its last buckets have moved.
pub(crate) async fn until_even(cluster: &Cluster) -> ClusterStatus {
    let is_even = |status: &ClusterStatus| {
        let shares = || status.nodes.iter().map(|node| node.buckets);
        shares().sum::<u32>() == 16 && shares().max() <= shares().min().map(|least| least + 1)
    };
    cluster.settled().await.unwrap();
    until_status(&cluster.client().await.unwrap(), "the shares are even", is_even).await
}

pub(crate) async fn check_holds(cluster: &Cluster, expected: &BTreeMap<String, String>) {
    until_even(cluster).await;
    for node in &cluster.settled().await.unwrap().nodes {
        let objects = through(node).await.batch_get(expected.keys()).await.unwrap();
        assert_eq!(
            Vec::from_iter(objects.into_iter().map(|o| o.unwrap().value)),
            Vec::from_iter(expected.values().cloned())
        );
    }
}

pub(crate) async fn until_status(
    client: &Client,
    what: &str,
    holds: impl Fn(&ClusterStatus) -> bool,
) -> ClusterStatus {
    until(what, async || client.status().await.ok().filter(&holds)).await.unwrap()
}
