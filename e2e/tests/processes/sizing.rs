//! The cluster follows its load: nodes come and go, and ranges move to where they are used.

use atoll_client::StepAction;
use atoll_e2e::{Leader, Reads, Setup, WorkingSet, metric, seeded_bytes, signal, until};
use futures::future::try_join_all;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

use crate::{setup, start, succeeds, through};

fn small(nodes: usize) -> Setup {
    let (cache_size, migration) =
        (Some(WorkingSet::CACHE_SIZE.into()), WorkingSet::SETTINGS.into());
    Setup { nodes, memory: "64Mi".into(), cache_size, migration, ..setup() }
}

#[tokio::test]
async fn a_working_set_takes_the_cluster_from_one_node_to_six_and_back() {
    let cluster = Setup { max_nodes: Some(6), ..small(1) }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let result = WorkingSet::new(client.clone()).check_cluster_follows(6).await;
    result.unwrap_or_else(|error| panic!("{error:#}"));

    let leader = Leader::of(&client).await.unwrap();
    let is_small = async || leader.table().await.ok().filter(|table| table.buckets.len() == 16);
    until("all that was split has merged", is_small).await.unwrap();
    assert!(cluster.output().contains("test goes to 6 nodes"), "{}", cluster.output());
}

#[tokio::test]
async fn the_plan_says_what_would_happen_and_when_there_is_no_room() {
    let cluster = Setup { max_nodes: Some(2), ..small(1) }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let set = WorkingSet::new(client.clone());
    let script = async {
        set.resize(1).await?;
        assert!(succeeds(cluster.command().arg("plan")).contains("Nothing would move"));

        // With the operator stopped, the step stays a proposal.
        let node = client.status().await?.nodes.remove(0);
        signal(cluster.up_pid()?, SIGSTOP)?;
        let direct = through(&node).await;
        let grow = until("a node would be added", async || {
            direct.put("large", seeded_bytes(0, 4 << 20)).await.ok()?;
            direct.put("larger", seeded_bytes(1, 2 << 20)).await.ok()?;
            direct.plan().await.ok()?.steps.pop()
        });
        let grow = grow.await;
        signal(cluster.up_pid()?, SIGCONT)?;
        assert_eq!(grow?.action, StepAction::Grow { group: "test".into(), pods: 1 });

        assert!(set.resize(12).await?.no_room.is_some());
        assert!(
            succeeds(cluster.command().arg("plan"))
                .contains("Raise maxReplicas, or memory and cacheSize")
        );
        let leader = client.status().await?.coordinators.into_iter().find(|c| c.leader).unwrap();
        assert_eq!(metric(&leader.metrics, "atoll_no_room").await?, 1.0);
        Ok(())
    };
    set.during(script).await.unwrap();
}

#[tokio::test]
async fn a_general_access_node_owns_buckets_only_while_they_do_not_fit_elsewhere() {
    let cluster = Setup { general_nodes: 1, ..small(1) }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let until_spot = async |what, is_active: bool| {
        let spot =
            async || client.status().await.ok()?.nodes.into_iter().find(|n| n.group == "spot");
        until(what, async || spot().await.filter(|node| (node.buckets > 0) == is_active)).await
    };
    let set = WorkingSet::new(client.clone());
    let script = async {
        set.resize(1).await?;
        until_spot("it is idle", false).await?;
        set.resize(4).await?;
        let spot = until_spot("it has taken the overload", true).await?;

        signal(spot.pid, SIGTERM)?;
        let base = client.status().await?.nodes.pop().unwrap().metrics;
        let given_back =
            async || metric(&base, r#"atoll_migrations_total{reason="stop"}"#).await.ok();
        until("it has given them back", async || given_back().await.filter(|count| *count > 0.0))
            .await?;
        let is_new =
            async || until_spot("it is back", true).await.ok().filter(|node| node.pid != spot.pid);
        until("its next start has taken the overload", is_new).await?;

        set.resize(1).await?;
        until_spot("it has been emptied", false).await.map(drop)
    };
    set.during(script).await.unwrap();
}

#[tokio::test]
async fn ownership_follows_a_hot_spot_from_node_to_node() {
    let cluster = Setup { migration: "{}".into(), ..setup() }.start().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let leader = Leader::of(&cluster.client().await.unwrap()).await.unwrap();
    for node in &nodes[..2] {
        leader.until_writes_are_local(node, 4).await.unwrap();
    }
    assert!(cluster.settled().await.unwrap().nodes.iter().all(|node| node.buckets > 0));
}

#[tokio::test]
async fn pages_follow_their_buckets_through_splits_drains_and_merges() {
    let (mut cluster, client) = start().await;
    let keys = Vec::from_iter((0..600).map(|number| format!("d{}/{number}", number % 200)));
    let value = |number| seeded_bytes(number as u64, 3000);
    let puts =
        keys.iter().enumerate().map(|(number, key)| client.put(key, value(number)).into_future());
    try_join_all(puts).await.unwrap();
    cluster.setup.lease = crate::unhurried().lease;
    cluster.restart().await.unwrap();

    let nodes = crate::load::until_even(&cluster).await.nodes;
    let leader = Leader::of(&client).await.unwrap();
    // Some pages lie with their owner, and some with a third node.
    let readers = [cluster.client().await.unwrap(), through(&nodes[2]).await];
    let volume_reads_after_a_pass = async || {
        for (number, key) in keys.iter().enumerate() {
            assert_eq!(readers[number % 2].get(key).await.unwrap().unwrap().value, value(number));
        }
        let reads = try_join_all(nodes.iter().map(|node| Reads::at(&node.metrics))).await.unwrap();
        reads.iter().map(|reads| reads.volume).sum::<f64>()
    };
    let cold = volume_reads_after_a_pass().await;

    leader.move_halves("test-node-0", "test-node-1").await.unwrap();
    volume_reads_after_a_pass().await;
    client.drain("test-node-0").await.unwrap();
    volume_reads_after_a_pass().await;
    client.drain("test-node-2").await.unwrap();
    let has_merged = async || leader.table().await.ok().filter(|table| table.buckets.len() == 16);
    until("the halves have merged", has_merged).await.unwrap();
    let since = volume_reads_after_a_pass().await - cold;
    assert!(cold >= 200.0 && since <= cold / 10.0, "{cold} reads of the volume, and then {since}");
}
