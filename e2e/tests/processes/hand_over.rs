//! Nodes are drained or told to stop, and nothing fails over.

use atoll_client::ClusterStatus;
use atoll_e2e::{metric, signal};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

use crate::load::{check_holds, under_load, until_even, until_status};
use crate::{fails, start, succeeds};

fn shares(status: &ClusterStatus) -> Vec<u32> {
    status.nodes.iter().map(|node| node.buckets).collect()
}

#[tokio::test]
async fn a_drained_node_owns_nothing_until_the_drain_is_undone() {
    let (cluster, client) = start().await;
    until_even(&cluster).await;
    let written = under_load(&client, async { client.drain("test-node-1").await.unwrap() }).await;
    assert_eq!(shares(&client.status().await.unwrap()), [8, 0, 8]);
    assert!(succeeds(cluster.command().arg("status")).contains("0 (drained)"));

    succeeds(cluster.command().args(["drain", "test-node-0"]));
    assert_eq!(shares(&client.status().await.unwrap()), [0, 0, 16]);
    fails(cluster.command().args(["drain", "test-node-2"]), "no other node can take");
    fails(
        cluster.command().args(["drain", "node-2"]),
        "no node named `node-2`, only `test-node-0`",
    );

    for node in ["test-node-0", "test-node-1"] {
        succeeds(cluster.command().args(["drain", "--undo", node]));
    }
    check_holds(&cluster, &written).await;
}

#[tokio::test]
async fn a_drain_without_a_coordinator_says_so() {
    let (cluster, _) = start().await;
    let coordinators = cluster.settled().await.unwrap().coordinators;
    coordinators.iter().for_each(|coordinator| signal(coordinator.pid, SIGSTOP).unwrap());
    fails(cluster.command().args(["drain", "test-node-0", "--timeout=5s"]), "needs a coordinator");
    coordinators.iter().for_each(|coordinator| signal(coordinator.pid, SIGCONT).unwrap());
}

#[tokio::test]
async fn a_node_and_a_leader_that_are_told_to_stop_hand_over_first() {
    let (cluster, client) = start().await;
    let before = until_even(&cluster).await;
    let leader = before.coordinators.iter().find(|coordinator| coordinator.leader).unwrap();
    let written = under_load(&client, async {
        signal(leader.pid, SIGTERM).unwrap();
        signal(before.nodes[0].pid, SIGTERM).unwrap();
        let is_new =
            |status: &ClusterStatus| status.nodes.iter().all(|n| n.pid != before.nodes[0].pid);
        until_status(&client, "the node has left", is_new).await;
    });
    check_holds(&cluster, &written.await).await;

    let after = cluster.settled().await.unwrap();
    let mut handed_over = 0.0;
    for node in &after.nodes {
        handed_over +=
            metric(&node.metrics, r#"atoll_migrations_total{reason="stop"}"#).await.unwrap();
    }
    assert_eq!(handed_over, f64::from(before.nodes[0].buckets));
    for coordinator in &after.coordinators {
        assert_eq!(metric(&coordinator.metrics, "atoll_failovers_total").await.unwrap(), 0.0);
    }
}
