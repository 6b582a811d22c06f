//! Watches, from a program and from the command line.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use atoll_client::Event;
use atoll_e2e::{Leader, Setup};
use futures::{StreamExt, stream};

use crate::load::until_status;
use crate::{setup, start};

#[tokio::test]
async fn a_watch_has_every_change_in_order_through_splits_moves_and_merges() {
    let (cluster, client) = start().await;
    let (nodes, leader) =
        (cluster.settled().await.unwrap().nodes, Leader::of(&client).await.unwrap());
    let mut watch = client.watch_recursive("top").await.unwrap();
    let mut written = BTreeMap::<_, Vec<_>>::new();
    let write = async {
        for number in 0.. {
            let key = format!("top/{}/key", number % 40);
            client.put("other/key", "unwatched").await.unwrap();
            let version = client.put(&key, "value").await.unwrap();
            written.entry(key).or_default().push(version);
        }
    };
    let reshape = async {
        leader.move_halves(&nodes[0].name, &nodes[1].name).await.unwrap();
        client.drain(&nodes[0].name).await.unwrap();
        client.drain(&nodes[2].name).await.unwrap();
        until_status(&client, "the halves have merged", |status| status.nodes[1].buckets == 16)
            .await;
    };
    let mut seen = BTreeMap::<_, Vec<_>>::new();
    let mut see = async || match watch.next().await.unwrap() {
        Event::Put { key, version } => {
            seen.entry(String::from_utf8(key.into()).unwrap()).or_default().push(version)
        }
        other => panic!("{other:?}"),
    };
    tokio::select! { () = write => {} () = reshape => {} _ = async { loop { see().await } } => {} }

    let has_all = |seen: &BTreeMap<String, Vec<_>>| {
        written.iter().all(|(key, all)| seen.get(key).is_some_and(|own| own.len() >= all.len()))
    };
    while !has_all(&seen) {
        let Event::Put { key, version } = watch.next().await.unwrap() else { panic!() };
        seen.entry(String::from_utf8(key.into()).unwrap()).or_default().push(version);
    }
    assert!(
        written.iter().all(|(key, all)| seen[key].starts_with(all))
            && !seen.contains_key("other/key")
    );
}

#[tokio::test]
async fn a_watcher_that_does_not_read_is_told_what_it_has_missed() {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let mut watch = client.watch("d").await.unwrap();
    let key = |number| format!("d/{number:01000}");
    stream::iter(0..3000)
        .for_each_concurrent(64, async |number| _ = client.put(key(number), "").await.unwrap())
        .await;
    while watch.next().await.unwrap() != Event::Missed {}

    client.delete(key(0)).await.unwrap();
    while !matches!(watch.next().await.unwrap(), Event::Delete { .. }) {}
}

#[tokio::test]
async fn the_command_prints_a_line_for_each_change() {
    let (cluster, client) = start().await;
    let mut child = cluster
        .command()
        .args(["watch", "d"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert_eq!(
        BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap(),
        "watching `d`"
    );
    let version = client.put("d/a", "value").await.unwrap().0;
    client.delete("d/a").await.unwrap();
    let lines = Vec::from_iter(
        BufReader::new(child.stdout.take().unwrap()).lines().take(2).map(Result::unwrap),
    );
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(lines, [format!("put {version} d/a"), format!("delete {} d/a", version + 1)]);
}
