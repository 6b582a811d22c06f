//! Each directory needs its one owner, among eight.

use std::time::Duration;

use atoll_client::{Client, DefaultExpiry, Error};
use atoll_e2e::{Cluster, Leader, Setup, metric, signal, until};
use atoll_placement::Address;
use futures::TryStreamExt;
use futures::future::{join_all, try_join_all};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use rand::prelude::*;

use crate::setup;

const OWNERS: usize = 8;

async fn start() -> (Cluster, Client) {
    let cluster = Setup { nodes: OWNERS, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let is_even =
        async || client.status().await.ok()?.nodes.iter().all(|n| n.buckets == 2).then_some(());
    until("the shares are even", is_even).await.unwrap();
    (cluster, client)
}

/// Writes, reads, lists and describes a directory, which need not exist.
async fn use_directory(client: &Client, path: &str) -> Result<(), Error> {
    let key = format!("{path}new");
    client.put(&key, "value").await?;
    assert!(client.get(&key).await?.unwrap().info.expires_at.is_some(), "{key} inherits nothing");
    assert!(!client.list(path).page(None).await?.objects.is_empty());
    client.list(path).directories().try_next().await?;
    assert!(client.stat_directory(path).await?.unwrap().default_ttl.is_some());
    Ok(())
}

#[tokio::test]
async fn with_one_owner_stopped_only_its_directories_fail_however_deep() {
    const DEPTH: usize = 8;
    const BRANCHES: usize = 24;
    let (cluster, client) = start().await;
    // Which two buckets the victim has is up to chance. With these names, any that it can have hold
    // 20 to 31 of the directories.
    let path = |branch, depth| format!("main/{branch}/{}", "down/".repeat(depth));
    let paths =
        Vec::from_iter((0..BRANCHES).flat_map(|b| (0..DEPTH).map(move |d| (path(b, d), d))));
    // Half of the branches are new when they are used.
    for branch in 0..BRANCHES / 2 {
        client.put(path(branch, DEPTH) + "old", "").await.unwrap();
    }
    let expiry = DefaultExpiry::After(Duration::from_secs(3600));
    client.set_attributes("main").default_expiry(expiry).await.unwrap();

    let (table, status) =
        (Leader::of(&client).await.unwrap().table().await.unwrap(), client.status().await.unwrap());
    let owner = |path: &str| {
        table.owner_at(&Address::start_of(path.as_bytes()).unwrap()).unwrap().contact.pid
    };
    let victim = owner("main/");
    let endpoint = &status.nodes.iter().find(|node| node.pid != victim).unwrap().grpc;
    let client =
        Client::builder(endpoint).timeout(Duration::from_secs(15)).connect().await.unwrap();
    // With no coordinator there is no failover.
    let stopped = Vec::from_iter(status.coordinators.iter().map(|c| c.pid).chain([victim]));
    stopped.iter().for_each(|pid| signal(*pid, SIGSTOP).unwrap());
    let results = join_all(paths.iter().map(|(path, _)| use_directory(&client, path))).await;
    stopped.iter().rev().for_each(|pid| signal(*pid, SIGCONT).unwrap());

    let mut failures = [0; DEPTH];
    for ((path, depth), result) in paths.iter().zip(results) {
        assert_eq!(result.is_err(), owner(path) == victim, "{path}: {result:?}");
        failures[*depth] += usize::from(result.is_err());
    }
    let share = failures.iter().sum::<usize>() as f64 / paths.len() as f64;
    println!("{:.1}% of {} directories failed; by depth: {failures:?}", share * 100.0, paths.len());
    assert!((0.07..0.18).contains(&share));

    let client = cluster.client().await.unwrap();
    let are_listed = async || {
        let below: Vec<_> = client.list("main").directories().try_collect().await.ok()?;
        (below.len() == BRANCHES).then_some(())
    };
    until("the new directories are in their parent", are_listed).await.unwrap();
}

/// The realistic mix of table 4.5 of the dissertation, in percent. In this order each kind finds
/// what it needs.
const MIX: [(&str, f64); 12] = [
    ("CreateDir", 0.0522),
    ("CreateFile", 3.5661),
    ("SetDirAttr", 0.0713),
    ("SymLinkDir", 0.0109),
    ("ResolveLinkDir", 0.1014),
    ("ReadDir", 15.6528),
    ("WriteFile", 33.5194),
    ("ReadFile", 15.2778),
    ("SetFileAttr", 29.2835),
    ("DeleteLinkDir", 0.0128),
    ("DeleteFile", 2.4353),
    ("RemoveDir", 0.0162),
];

async fn operate(client: &Client, kind: &str, path: &str, link: &str) -> Result<(), Error> {
    let key = format!("{path}file");
    match kind {
        "CreateDir" => client.make_directory(path).await?,
        "CreateFile" => _ = client.put(&key, "").if_absent().await?,
        "SetDirAttr" => client.set_attributes(path).default_expiry(DefaultExpiry::Never).await?,
        "SymLinkDir" => client.link_directory(link, path).await?,
        "ResolveLinkDir" => assert!(client.stat(format!("{link}file")).await?.is_some()),
        "ReadDir" => {
            assert!(client.list(path).directories().try_next().await?.is_none());
            assert_eq!(client.list(path).page(None).await?.objects.len(), 1);
        }
        "WriteFile" => _ = client.put(&key, vec![0; 8 << 10]).await?,
        "ReadFile" => assert!(client.get(&key).await?.is_some()),
        "SetFileAttr" => _ = client.put(&key, vec![0; 8 << 10]).attribute("mode", "644").await?,
        "DeleteLinkDir" => client.remove_directory(link).await?,
        "DeleteFile" => assert!(client.delete(&key).await?),
        _ => client.remove_directory(path).await?,
    }
    Ok(())
}

const SAMPLES: usize = 16;

/// For each sample and each kind, whether no more than one node acted as an owner meanwhile.
async fn involves_one_owner(cluster: &Cluster, client: &Client) -> [[bool; MIX.len()]; SAMPLES] {
    let nodes = cluster.settled().await.unwrap().nodes;
    let steps = async || {
        try_join_all(nodes.iter().map(|node| metric(&node.metrics, "atoll_owner_steps_total")))
            .await
            .unwrap()
    };
    let each = join_all(nodes.iter().map(crate::through)).await;
    let (mut rng, mut alone) = (StdRng::seed_from_u64(1), [[false; MIX.len()]; SAMPLES]);
    for (sample, alone) in alone.iter_mut().enumerate() {
        let parent = String::from_iter(
            (0..rng.random_range(1..8)).map(|_| format!("{}/", rng.random_range(0..3))),
        );
        client.make_directory(&parent).parents(true).await.unwrap();
        let (path, link) =
            (format!("{parent}directory-{sample}/"), format!("{parent}link-{sample}/"));
        for ((kind, _), alone) in MIX.iter().zip(alone) {
            // Owners hear of a commit after its client. The next operation would meet the rest of it.
            try_join_all(each.iter().map(|node| node.stat_directory(""))).await.unwrap();
            let before = steps().await;
            operate(client, kind, &path, &link).await.unwrap();
            let after = steps().await;
            *alone = after.iter().zip(before).filter(|(now, then)| *now != then).count() <= 1;
        }
    }
    alone
}

/// Owners also work in the background, once a minute, which a slow machine has time to meet. So if
/// the share is too low, the same operations run again, and each counts with its fewest owners.
#[tokio::test]
#[ignore = "long"]
async fn nearly_every_operation_of_the_realistic_mix_involves_one_owner() {
    let (cluster, client) = start().await;
    let mut rounds = Vec::new();
    let mut is_met = async || {
        rounds.push(involves_one_owner(&cluster, &client).await);
        let alone = |kind: usize| {
            (0..SAMPLES).filter(|sample| rounds.iter().any(|round| round[*sample][kind])).count()
        };
        let alone: [usize; MIX.len()] = std::array::from_fn(alone);
        let several = MIX
            .iter()
            .zip(alone)
            .map(|((_, percent), alone)| percent * (1.0 - alone as f64 / SAMPLES as f64));
        let share = 100.0 - several.sum::<f64>();
        println!(
            "{share:.2}% involve one owner; of {SAMPLES} of each kind: {:?}",
            Vec::from_iter(MIX.iter().map(|m| m.0).zip(alone))
        );
        share >= 99.8
    };
    assert!(is_met().await || is_met().await);
}
