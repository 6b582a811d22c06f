//! The nodes' memory works as one pool.

use atoll_api::Eviction;
use atoll_client::{Client, NodeStatus};
use atoll_e2e::{Reads, SecondPass, Setup, metric, until};
use atoll_placement::{Address, INITIAL_BUCKETS};
use futures::future::join_all;

use crate::{setup, start, through, unhurried};

async fn reads_during(node: &NodeStatus, reading: impl Future) -> Reads {
    let before = Reads::at(&node.metrics).await.unwrap();
    reading.await;
    Reads::at(&node.metrics).await.unwrap().since(before)
}

/// Data of twice one node's cache and half the pool's, all read through one node.
async fn check_second_pass(object_bytes: usize, key: fn(usize) -> String) {
    let pass = SecondPass { cache_bytes: 8 << 20, object_bytes, key };
    let reads = pass.measure(Setup { nodes: 4, ..unhurried() }).await.unwrap();
    println!("{reads:?}");
    assert!(reads.memory_share() >= 0.95);
}

/// Directories take turns among the buckets, so that no owner is overloaded and nothing moves.
fn directory(number: usize) -> String {
    let bucket =
        |key: String| Address::of(key.as_bytes()).unwrap().hash / (u64::MAX / INITIAL_BUCKETS + 1);
    let mut names = (0..).map(|attempt| format!("dir-{number}-{attempt}/"));
    names.find(|name| bucket(format!("{name}key")) == number as u64 % INITIAL_BUCKETS).unwrap()
}

#[tokio::test]
#[ignore = "long"]
async fn a_second_pass_over_small_objects_comes_from_memory() {
    check_second_pass(2000, |index| format!("{}{index:06}", directory(index / 200))).await;
}

#[tokio::test]
async fn a_second_pass_over_flat_keys_comes_from_memory() {
    check_second_pass(16 << 10, |index| format!("flat-{index}")).await;
}

#[tokio::test]
async fn a_second_pass_over_large_values_comes_from_memory() {
    check_second_pass(300 << 10, |index| directory(index) + "large").await;
}

#[tokio::test]
async fn a_page_is_read_from_the_volume_once_and_brings_its_neighbours() {
    let (mut cluster, client) = start().await;
    for index in 0..20 {
        client.put(format!("dir/{index:02}"), "value").await.unwrap();
    }
    cluster.setup.lease = unhurried().lease;
    cluster.restart().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let read_all = async |reader: Client| {
        for index in 0..20 {
            reader.get(format!("dir/{index:02}")).await.unwrap().unwrap();
        }
    };
    let mut from_volume = 0.0;
    for node in &nodes {
        from_volume += reads_during(node, read_all(through(node).await)).await.volume;
        let all_local = async || {
            (reads_during(node, read_all(through(node).await)).await.local == 20.0).then_some(())
        };
        until("the node answers by itself", all_local).await.unwrap();
    }
    // A second read covers a holder that was too slow to lend on a loaded machine.
    assert!((1.0..=2.0).contains(&from_volume), "{from_volume}");
}

#[tokio::test]
async fn a_write_shows_at_once_at_every_node_that_had_a_copy() {
    let (cluster, _) = start().await;
    let nodes = join_all(cluster.settled().await.unwrap().nodes.iter().map(through)).await;
    for round in 0..90 {
        let (key, value) = (["flat", "dir/a", "dir/b"][round / 3 % 3], round.to_string());
        nodes[round % 3].put(key, value.clone()).await.unwrap();
        for node in nodes.iter().chain(&nodes) {
            assert_eq!(node.get(key).await.unwrap().unwrap().value, value);
        }
    }
}

#[tokio::test]
async fn an_edit_of_the_policy_changes_what_running_nodes_do() {
    let small = Setup { cache_size: Some("2Mi".into()), eviction: Eviction::None, ..setup() };
    let mut cluster = small.start().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let sum = async |series: &str| {
        let all = join_all(nodes.iter().map(|node| metric(&node.metrics, series))).await;
        all.into_iter().map(Result::unwrap).sum::<f64>()
    };
    // One and a half times what the node that reads them can keep.
    let (reader, keys) = (through(&nodes[0]).await, || (0..80).map(|number| format!("k{number}")));
    for key in keys() {
        reader.put(key, vec![0; 32 << 10]).await.unwrap();
    }
    let forwards_by = async |policy| {
        let series = format!("atoll_cache_eviction_policy{{policy=\"{policy}\"}}");
        until("all nodes have it", async || (sum(&series).await == 3.0).then_some(()))
            .await
            .unwrap();
        for key in keys().chain(keys()) {
            reader.get(key).await.unwrap().unwrap();
        }
        sum("atoll_cache_forwards_total").await
    };
    assert_eq!(forwards_by(Eviction::None).await, 0.0);

    std::fs::write(cluster.write_manifest().unwrap(), "kind: [").unwrap();
    let complains = async || cluster.output().contains("runs on as it was").then_some(());
    until("it reports the mistake", complains).await.unwrap();
    cluster.setup.eviction = Eviction::NChance;
    cluster.write_manifest().unwrap();
    assert!(forwards_by(Eviction::NChance).await > 0.0);

    let pids = |nodes: &[NodeStatus]| Vec::from_iter(nodes.iter().map(|node| node.pid));
    assert_eq!(pids(&cluster.settled().await.unwrap().nodes), pids(&nodes));
    assert!(!cluster.output().contains("need a new"), "{}", cluster.output());
}
