//! Renames of large trees, and of long keys.

use std::time::Duration;

use atoll_client::{Client, Error};
use futures::TryStreamExt;
use tokio::time::{Instant, sleep};

use crate::network::connect;
use crate::world::{LEASE, NODES, World};

fn client(world: &mut World) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, NODES[0], true, Duration::from_secs(30)).await })
}

async fn put_all(client: &Client, keys: impl IntoIterator<Item = String>) {
    for some in Vec::from_iter(keys).chunks(500) {
        let transaction = client.begin();
        some.iter().for_each(|key| transaction.put(key.clone(), "v"));
        transaction.commit().await.unwrap();
    }
}

async fn is_moving(client: &Client, path: &str) -> bool {
    client.stat_directory(path).await.unwrap().unwrap().moving
}

async fn until_moved(client: &Client, path: &str) {
    while is_moving(client, path).await {
        sleep(LEASE / 4).await;
    }
}

async fn keys_below(client: &Client, path: &str) -> Vec<String> {
    let list = client.list(path).recursive(true).page_size(70).objects();
    let keys = list.map_ok(|info| String::from_utf8(info.key.into()).unwrap());
    let mut keys: Vec<_> = keys.try_collect().await.unwrap();
    keys.sort();
    keys
}

#[test]
fn a_recursive_listing_has_each_object_once_while_a_rename_is_moving_them() {
    let mut world = World::start(0);
    let client = client(&mut world);
    let tree = |top: &'static str| {
        let small = (0..200).map(move |number| format!("{top}/{number}/x"));
        small.chain((0..300).map(move |number| format!("{top}/wide/{number}")))
    };
    let writer = client.clone();
    world.finish(async move { put_all(&writer, tree("a").chain(["other/x".into()])).await });
    world.hosts.iter().for_each(|host| host.storage.lock().delay = LEASE / 20);
    world.finish(async move {
        client.rename_directory("a", "b").await.unwrap();
        client.put("a/7/x", "new").await.unwrap();
        client.rename_directory("b", "c").await.unwrap();
        let mut expected = Vec::from_iter(tree("c").chain(["a/7/x".into(), "other/x".into()]));
        expected.sort();

        assert_eq!(keys_below(&client, "").await, expected);
        assert_eq!(keys_below(&client, "a").await, ["a/7/x"]);
        let directories = client.list("c").recursive(true).directories();
        assert_eq!(directories.try_collect::<Vec<_>>().await.unwrap().len(), 201);
        assert!(is_moving(&client, "c").await, "the listings have waited for the rename");
        while is_moving(&client, "c").await {
            assert_eq!(keys_below(&client, "").await, expected);
            sleep(LEASE).await;
        }
    });
}

#[test]
fn a_rename_that_would_make_a_key_or_a_path_too_long_is_refused() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.finish(async move {
        // The index of long keys does not have this one.
        client.put(format!("s/deep/{}", "k".repeat(400)), "v").await.unwrap();
        let refusal = client.rename_directory("s", "s".repeat(700)).await.unwrap_err();
        assert!(refusal.to_string().contains("1106 bytes long"), "{refusal}");

        let is_refused = async |from, to| match client.rename_directory(from, to).await {
            Err(Error::Invalid(why)) => why.contains("the limit is 1024 bytes"),
            other => panic!("{other:?}"),
        };
        let name = "k".repeat(1016);
        put_all(&client, (0..1500).map(|number| format!("m/deep/{number}"))).await;
        client.put(format!("m/deep/{name}"), "v").await.unwrap();
        client.make_directory("d").await.unwrap();
        client.make_directory(format!("d/{}", "p".repeat(1021))).await.unwrap();
        assert!(is_refused("m", "mmm").await && is_refused("d", "dd").await);

        // The second rename counts a key that the first has yet to move.
        client.rename_directory("m", "mm").await.unwrap();
        assert!(is_refused("mm", "mmm").await && is_refused("mm/deep", "mm/deeper").await);
        assert!(client.delete(format!("mm/deep/{name}")).await.unwrap());
        client.rename_directory("mm", "mmm").await.unwrap();
        until_moved(&client, "mmm").await;

        // What an earlier try has read does not excuse a key that came since.
        client.put(format!("mmm/{}", "k".repeat(1020)), "v").await.unwrap();
        assert!(is_refused("mmm", "mmmm").await);
        assert_eq!(keys_below(&client, "mmm").await.len(), 1501);
    });
}

/// The delete moves the key first, and its former owner may be the last to hear of that.
#[test]
fn a_long_key_that_was_deleted_in_the_middle_of_a_rename_refuses_no_other() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.shuffle_messages();
    world.hosts.iter().for_each(|host| host.storage.lock().delay = LEASE / 100);
    world.finish(async move {
        for top in 'a'..='l' {
            let [first, second, third] = [1, 2, 3].map(|times| top.to_string().repeat(times));
            let name = "k".repeat(1021);
            client.put(format!("{first}/{name}"), "v").await.unwrap();
            client.rename_directory(&first, &second).await.unwrap();
            assert!(client.delete(format!("{second}/{name}")).await.unwrap());
            client.rename_directory(&second, &third).await.unwrap();
        }
    });
}

/// Each try has time to read only some of the keys for their length.
#[test]
fn a_rename_keeps_its_progress_while_the_volume_is_slow() {
    let mut world = World::start(0);
    let client = client(&mut world);
    let (writer, name, target) = (client.clone(), "k".repeat(400), "t".repeat(600));
    let keys = (0..3000).map(move |number| format!("m/{number}{name}"));
    world.finish(async move { put_all(&writer, keys).await });
    world.hosts.iter().for_each(|host| host.storage.lock().delay = LEASE / 8);
    world.finish(async move {
        while let Err(error) = client.rename_directory("m", &target).await {
            assert!(error.to_string().contains("ask again to go on"), "{error}");
        }
        until_moved(&client, &target).await;
        assert_eq!(keys_below(&client, &target).await.len(), 3000);
    });
}

/// The entry of `a/c/c/` has to move into `a/c/c/` itself, which therefore needs a marker first.
#[test]
fn a_directory_moves_below_its_own_former_name_without_waiting_for_itself() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.finish(async move {
        // Whether the first rename is finished before the second depends on the moment.
        for round in 0..8 {
            let [a, b] = ["a", "b"].map(|name| format!("{name}{round}"));
            put_all(&client, [format!("{a}/c/c/x"), format!("{b}/y")]).await;
            client.rename_directory(&a, format!("{b}/c")).await.unwrap();
            client.rename_directory(&b, &a).await.unwrap();

            let began = Instant::now();
            assert!(client.stat_directory(format!("{a}/c/c/c")).await.unwrap().is_some());
            assert!(began.elapsed() < LEASE / 4, "{:?}", began.elapsed());
            until_moved(&client, &a).await;
            assert_eq!(keys_below(&client, &a).await, ["c/c/c/x", "y"].map(|k| format!("{a}/{k}")));
            client.rename_directory(format!("{a}/c/c"), &b).await.unwrap();
            client.remove_directory(format!("{a}/c")).await.unwrap();
            until_moved(&client, &b).await;
        }
    });
}
