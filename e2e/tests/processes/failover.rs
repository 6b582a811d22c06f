//! Processes die and hang, and requests wait through it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use atoll_client::Client;
use atoll_e2e::{metric, signal};
use futures::future::join_all;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use crate::load::{check_holds, under_load, until_status};
use crate::{start, through};

async fn until_evicted(client: &Client, pid: u32) {
    until_status(client, "the node is evicted", |status| {
        status.nodes.iter().all(|node| node.pid != pid)
    })
    .await;
}

#[tokio::test]
async fn a_killed_node_is_replaced_and_gets_a_share_again() {
    let (cluster, client) = start().await;
    let before = cluster.settled().await.unwrap();
    let written = under_load(&client, async {
        signal(before.nodes[0].pid, SIGKILL).unwrap();
        until_evicted(&client, before.nodes[0].pid).await;
        cluster.settled().await.unwrap();
    });
    check_holds(&cluster, &written.await).await;

    let failovers =
        join_all(before.coordinators.iter().map(|c| metric(&c.metrics, "atoll_failovers_total")))
            .await;
    assert!(failovers.into_iter().map(Result::unwrap).sum::<f64>() >= 1.0);
    assert!(cluster.output().contains("test-node-0 ended"), "{}", cluster.output());
}

#[tokio::test]
async fn a_stopped_node_is_fenced_and_serves_nothing_stale_when_it_wakes() {
    let (cluster, client) = start().await;
    let node = cluster.settled().await.unwrap().nodes.remove(1);
    let stale = through(&node).await;
    under_load(&stale, async {}).await;

    signal(node.pid, SIGSTOP).unwrap();
    let written = under_load(&client, until_evicted(&client, node.pid)).await;
    signal(node.pid, SIGCONT).unwrap();

    for (key, value) in &written {
        assert_eq!(stale.get(key).await.unwrap().unwrap().value, *value);
    }
    check_holds(&cluster, &written).await;
    assert!(cluster.output().contains("was evicted"), "{}", cluster.output());
}

#[tokio::test]
async fn the_standby_takes_over_and_handles_a_failure() {
    let (cluster, client) = start().await;
    let before = cluster.settled().await.unwrap();
    let leader = before.coordinators.iter().find(|coordinator| coordinator.leader).unwrap();
    let written = under_load(&client, async {
        signal(leader.pid, SIGSTOP).unwrap();
        signal(before.nodes[2].pid, SIGKILL).unwrap();
        until_evicted(&client, before.nodes[2].pid).await;
        signal(leader.pid, SIGCONT).unwrap();
    });
    check_holds(&cluster, &written.await).await;

    let after = cluster.settled().await.unwrap();
    let leaders =
        Vec::from_iter(after.coordinators.iter().filter(|coordinator| coordinator.leader));
    assert!(leaders.len() == 1 && leaders[0].name != leader.name, "{after:?}");
}

#[tokio::test]
#[ignore = "long"]
async fn serving_goes_on_for_ten_leases_without_any_coordinator() {
    let (cluster, client) = start().await;
    let before = cluster.settled().await.unwrap();
    before.coordinators.iter().for_each(|coordinator| signal(coordinator.pid, SIGSTOP).unwrap());

    let (began, mut written) = (Instant::now(), BTreeMap::new());
    while began.elapsed() < Duration::from_secs(2 * 10 + 1) {
        // New clients too, and through every node.
        written = under_load(&cluster.client().await.unwrap(), async {}).await;
        for node in &before.nodes {
            written = under_load(&through(node).await, async {}).await;
        }
    }
    let status =
        until_status(&client, "the nodes are as they were", |status| status.nodes == before.nodes)
            .await;
    assert!(
        status.coordinators.iter().all(|coordinator| !coordinator.ready && !coordinator.leader)
    );

    before.coordinators.iter().for_each(|coordinator| signal(coordinator.pid, SIGCONT).unwrap());
    check_holds(&cluster, &written).await;
}

#[tokio::test]
async fn a_restart_with_other_nodes_keeps_the_data_and_spreads_the_buckets() {
    let (mut cluster, client) = start().await;
    let written = under_load(&client, async {}).await;
    for nodes in [5, 1] {
        assert!(cluster.end(SIGTERM).unwrap());
        cluster.setup.nodes = nodes;
        cluster.start().await.unwrap();
        check_holds(&cluster, &written).await;
    }
}

#[tokio::test]
async fn the_children_end_with_up_even_if_it_is_killed() {
    let (mut cluster, _) = start().await;
    assert!(!cluster.end(SIGKILL).unwrap());
    cluster.until_ports_are_free().await.unwrap();
}
