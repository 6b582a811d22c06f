//! Directories, their attributes, links and renames, through gRPC and Redis.

mod isolation;
mod long;
mod transfer;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use atoll_client::{Client, DefaultExpiry, Error, Value};
use atoll_e2e::{Leader, RedisConnection, Setup, metric, seeded_bytes, until};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::{setup, start, through};

async fn text(client: &Client, key: &str) -> Option<String> {
    client.get(key).await.unwrap().map(|object| String::from_utf8(object.value.into()).unwrap())
}

/// Runs lines of `COMMAND => REPLY`, where the reply may be a part of the real one.
#[track_caller]
fn check_redis(address: &str, script: &str) {
    let mut redis = RedisConnection::open(address).unwrap();
    let lines = Vec::from_iter(script.lines().filter_map(|line| line.trim().split_once(" => ")));
    lines.iter().for_each(|(command, _)| redis.send(&Vec::from_iter(command.split(' '))).unwrap());
    for (command, expected) in lines {
        let reply = redis.receive().unwrap().to_string();
        assert!(reply.contains(expected), "{command}: {reply}");
    }
}

#[tokio::test]
async fn attributes_hold_through_every_interface_and_outlast_splits_and_a_crash() {
    let mut cluster = Setup { remote_nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("fixed/deep/x", "1").await.unwrap();
    client.make_directory("brief").await.unwrap();
    client.set_attributes("fixed").read_only(true).await.unwrap();
    let hour = DefaultExpiry::After(Duration::from_secs(3600));
    client.set_attributes("brief").default_expiry(hour).await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let home = Vec::from_iter(nodes.iter().filter(|node| !node.remote));
    Leader::of(&client).await.unwrap().move_halves(&home[0].name, &home[1].name).await.unwrap();
    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();

    for node in cluster.settled().await.unwrap().nodes {
        let client = through(&node).await;
        for index in 0..24 {
            let result = client.put(format!("fixed/{index}/x"), "").await;
            assert!(
                matches!(&result, Err(Error::ReadOnly(why)) if why.contains("`fixed/`")),
                "{result:?}"
            );
        }
        let transaction = client.begin();
        transaction.put("free", "");
        transaction.put("fixed/x", "");
        for result in [
            transaction.commit().await.map(drop),
            client.delete("fixed/deep/x").await.map(drop),
            client.put("fixed/large", seeded_bytes(1, 300 << 10)).await.map(drop),
            client.make_directory("fixed/new").await,
            client.rename("fixed/deep/x", "out").await,
            client.rename_directory("fixed/deep", "out").await,
            client.link("fixed/link", "free").await,
            client.set_attributes("fixed/deep").read_only(false).await,
        ] {
            assert!(matches!(result, Err(Error::ReadOnly(_))), "{result:?}");
        }
        client.put("brief/a/x", "").await.unwrap();
        let transaction = client.begin();
        transaction.put("brief/b/x", Value::new(""));
        transaction.commit().await.unwrap();
        check_redis(
            node.resp.as_ref().unwrap(),
            "SET brief/c/x 1 => OK
             TTL brief/c/x => 3
             SET fixed/deep/x 2 => read-only
             MSET free 1 fixed/x 2 => read-only
             DEL fixed/deep/x => read-only
             SET brief/d/x 1 EXAT 9000000000 => OK
             MGET free fixed/deep/x => [nil, 1]
             TTL brief/a/x => 3
             TTL brief/b/x => 3
             EXPIRETIME brief/d/x => 9000000000",
        );
        let info = cluster.client().await.unwrap().stat("brief/c/x").await.unwrap().unwrap();
        assert_eq!(info.expires_at, Some(info.modified_at + Duration::from_secs(3600)));
    }
    check_redis(&cluster.redis_endpoint(), "FLUSHALL => read-only\nGET fixed/deep/x => 1");
}

#[tokio::test]
async fn links_are_followed_by_reads_and_writes_and_loops_are_refused() {
    let cluster = Setup { remote_nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("v1/x", "one").await.unwrap();
    client.link_directory("now", "v1").await.unwrap();
    client.link("alias", "now/x").await.unwrap();
    for node in cluster.settled().await.unwrap().nodes {
        let client = through(&node).await;
        assert_eq!(text(&client, "v1/x").await.unwrap(), "one");
        client.put("alias", "two").await.unwrap();
        assert_eq!(text(&client, "v1/x").await.unwrap(), "two");
        let large = seeded_bytes(1, 300 << 10);
        client.put("now/large", large.clone()).await.unwrap();
        let batch = client.batch_get(["alias", "now/none", "now/large"]).await.unwrap();
        assert!(
            Vec::from_iter(batch.into_iter().map(|o| o.map(|o| o.value)))
                == [Some("two".into()), None, Some(large.into())]
        );
        assert_eq!(client.stat("alias").await.unwrap().unwrap().target.unwrap(), "v1/x");
        let keys: Vec<_> =
            client.list("now").objects().map_ok(|info| info.key).try_collect().await.unwrap();
        assert_eq!(keys, ["now/large", "now/x"]);

        let transaction = client.begin();
        transaction.get("alias").await.unwrap();
        let refusal = transaction.commit().await.unwrap_err().to_string();
        assert!(refusal.contains("`alias` is a link"), "{refusal}");
        client.link("spare", "alias").await.unwrap();
        check_redis(
            node.resp.as_ref().unwrap(),
            "SET alias 5 => OK
             INCR now/x => 6
             DEL spare => 1
             SET spare own => OK
             MGET spare alias v1/x => [own, 6, 6]
             WATCH alias => is a link
             UNWATCH => OK
             MSET spare 1 alias one => OK
             DEL spare => 1",
        );
    }

    client.link("a", "b").await.unwrap();
    client.link_directory("c", "d/e").await.unwrap();
    client.link("f", "g").await.unwrap();
    for result in [
        client.link("b", "a").await,
        client.link("self", "self").await,
        client.link_directory("d", "c").await,
        client.rename("f", "g").await,
    ] {
        assert!(matches!(&result, Err(Error::Invalid(why)) if why.contains("loop")), "{result:?}");
    }
    assert!(client.delete("alias").await.unwrap());
    client.remove_directory("now").await.unwrap();
    assert_eq!(
        [text(&client, "now/x").await, text(&client, "v1/x").await],
        [None, Some("one".into())]
    );
}

#[tokio::test]
async fn a_directory_is_renamed_while_clients_imply_new_ones_below_it() {
    let (_cluster, client) = start().await;
    let (written, is_renamed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = async |writer: usize| {
        while !is_renamed.load(Relaxed) {
            client
                .put(format!("a/{writer}/{}/x", written.fetch_add(1, Relaxed)), "")
                .await
                .unwrap();
        }
    };
    let rename = async {
        until("they write", async || (written.load(Relaxed) > 50).then_some(())).await.unwrap();
        let renamed = client.rename_directory("a", "b").await;
        is_renamed.store(true, Relaxed);
        renamed
    };
    tokio::join!(rename, join_all((0..8).map(write))).0.unwrap();
    assert_eq!(client.list("").recursive(true).objects().count().await, written.into_inner());
}

#[tokio::test]
async fn the_deepest_key_implies_all_its_directories_at_one_owner() {
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("d/".repeat(511) + "x", "").await.unwrap();
    let all = client.list("").recursive(true);
    let are_listed = async || (all.clone().directories().count().await == 511).then_some(());
    until("every directory is listed", are_listed).await.unwrap();
}

#[tokio::test]
async fn a_rename_outlasts_a_second_one_and_the_death_of_every_process() {
    const OBJECTS: usize = 6000;
    let (mut cluster, client) = start().await;
    let name = |index: usize| format!("{}/deep/{index}", index % 3);
    let fill = async |first: usize| {
        let transaction = client.begin();
        (first..first + 500)
            .for_each(|index| transaction.put(format!("a/{}", name(index)), index.to_string()));
        transaction.commit().await.map(drop)
    };
    stream::iter((0..OBJECTS).step_by(500)).map(Ok).try_for_each(fill).await.unwrap();
    let large = seeded_bytes(1, 1 << 20);
    client.put("a/large", large.clone()).attribute("kept", "yes").await.unwrap();
    let modified_at = client.stat("a/large").await.unwrap().unwrap().modified_at;

    client.rename_directory("a", "b").await.unwrap();
    client.put("a/0/deep/0", "new").await.unwrap();
    assert_eq!(text(&client, "b/0/deep/3").await.unwrap(), "3");
    client.rename_directory("b", "c/d").await.unwrap();
    assert!(client.stat_directory("c/d").await.unwrap().unwrap().moving);
    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();

    let client = cluster.client().await.unwrap();
    for (key, expected) in [
        ("a/0/deep/0", Some("new")),
        ("c/d/0/deep/0", Some("0")),
        ("a/1/deep/1", None),
        ("b/0/deep/3", None),
    ] {
        assert_eq!(text(&client, key).await.as_deref(), expected, "{key}");
    }
    assert_eq!(client.list("c/d/2/deep").objects().count().await, OBJECTS / 3);
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    let has_ended =
        async || (metric(&node.metrics, "atoll_renames").await.ok()? == 0.0).then_some(());
    until("the objects have moved", has_ended).await.unwrap();

    let all = client.list("").recursive(true);
    let mut keys: Vec<_> =
        all.clone().objects().map_ok(|info| info.key).try_collect().await.unwrap();
    let mut expected = Vec::from_iter((0..OBJECTS).map(|index| format!("c/d/{}", name(index))));
    expected.extend(["a/0/deep/0".into(), "c/d/large".into()]);
    keys.sort();
    expected.sort();
    assert!(keys == expected);
    assert_eq!(all.directories().count().await, 3 + 2 + 2 * 3);
    let moved = client.get("c/d/large").await.unwrap().unwrap();
    assert!(
        moved.value == large
            && moved.info.modified_at == modified_at
            && moved.info.attributes.len() == 1
    );
}
