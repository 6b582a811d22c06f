//! `durability: Memory`. The fault tests hold the volume back at chosen moments, which these cannot.

use std::fs;
use std::process::Command;

use atoll_api::Durability;
use atoll_client::{Client, NodeStatus};
use atoll_e2e::{Cluster, Setup, metric, signal, until};
use futures::future::try_join_all;
use nix::sys::signal::Signal::{self, SIGKILL, SIGTERM};

use crate::load::{check_holds, under_load};
use crate::{setup, succeeds};

async fn until_all_have_keepers(cluster: &Cluster) -> Vec<NodeStatus> {
    let have_keepers = async || {
        let nodes = cluster.settled().await.ok()?.nodes;
        let counts = try_join_all(nodes.iter().map(|node| metric(&node.metrics, "atoll_keepers")));
        counts.await.ok()?.iter().all(|count| *count == 2.0).then_some(nodes)
    };
    until("every node has two keepers", have_keepers).await.unwrap()
}

async fn start() -> (Cluster, Client) {
    let cluster = Setup { durability: Durability::Memory, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    (cluster, client)
}

async fn end(cluster: &Cluster, client: &Client, count: usize, how: Signal) {
    let nodes = until_all_have_keepers(cluster).await;
    nodes[..count].iter().for_each(|node| signal(node.pid, how).unwrap());
    let are_replaced = async || {
        let now = client.status().await.ok()?.nodes;
        now.iter().all(|new| nodes[..count].iter().all(|old| old.pid != new.pid)).then_some(())
    };
    until("they are replaced", are_replaced).await.unwrap();
}

#[tokio::test]
async fn killing_two_nodes_or_stopping_all_loses_nothing_and_reports_nothing() {
    let (mut cluster, client) = start().await;
    let disturb = async {
        end(&cluster, &client, 2, SIGKILL).await;
        end(&cluster, &client, 3, SIGTERM).await;
        until_all_have_keepers(&cluster).await;
    };
    let written = under_load(&client, disturb).await;
    cluster.restart().await.unwrap();
    check_holds(&cluster, &written).await;
    assert_eq!(client.status().await.unwrap().losses, []);
}

#[tokio::test]
async fn killing_all_is_reported_everywhere_until_it_is_dismissed() {
    let (mut cluster, _) = start().await;
    until_all_have_keepers(&cluster).await;
    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    let is_told = async || {
        let is_counted = metric(&node.metrics, "atoll_losses").await.ok()? == 3.0;
        (is_counted && cluster.output().contains("LOSS: writes that test-node-")).then_some(())
    };
    until("`atoll up` and the metric tell of it", is_told).await.unwrap();
    let logs = fs::read_dir(cluster.dir().join("logs")).unwrap();
    let logs = String::from_iter(logs.map(|log| fs::read_to_string(log.unwrap().path()).unwrap()));
    assert!(logs.contains("may be lost"));

    let reports = |command: &mut Command| succeeds(command).matches("may be lost").count();
    assert_eq!(reports(cluster.command().args(["status", "--dismiss-losses"])), 3);
    cluster.restart().await.unwrap();
    assert_eq!(reports(cluster.command().arg("status")), 0);
}
