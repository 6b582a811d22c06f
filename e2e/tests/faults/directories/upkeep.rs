//! What happens to directories by itself, in time.

use std::time::Duration;

use atoll_client::{Client, Error};
use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::directories::PATIENCE;
use futures::TryStreamExt;
use tokio::time::sleep;

use crate::network::{connect, owners};
use crate::world::{LEASE, NODES, World};

fn client(world: &mut World) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, NODES[0], true, PATIENCE).await })
}

async fn until_directories_are(client: Client, expected: &[&str]) {
    loop {
        let list = client.list("").recursive(true).directories();
        let mut paths: Vec<_> = list.map_ok(|entry| entry.path).try_collect().await.unwrap();
        paths.sort();
        if paths == expected {
            return;
        }
        sleep(LEASE).await;
    }
}

#[test]
fn an_empty_directory_goes_unless_it_was_made_or_has_attributes() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.finish(async move {
        for key in ["gone/deep/x", "used/x", "frozen/x"] {
            client.put(key, "").await.unwrap();
        }
        for key in ["gone/deep/x", "frozen/x"] {
            client.delete(key).await.unwrap();
        }
        client.rename_directory("gone", "moved").await.unwrap();
        client.make_directory("made").await.unwrap();
        client.set_attributes("frozen").read_only(true).await.unwrap();
        sleep(Duration::from_secs(100)).await;
        until_directories_are(client, &["frozen/", "made/", "used/"]).await;
    });
}

#[test]
fn a_directory_is_not_empty_while_one_below_it_has_yet_to_be_listed() {
    let mut world = World::start(0);
    let client = client(&mut world);
    let owner = world.finish(owners(client.clone()));
    let is_apart =
        |top: &String| owner(&format!("{top}/x")) == 0 && owner(&format!("{top}/a/x")) == 2;
    let top = (0..).map(|number| format!("top-{number}")).find(is_apart).unwrap();
    let (own, path) = (client.clone(), top.clone());
    world.finish(async move { own.make_directory(path).await }).unwrap();

    world.network.cut(NODES[2], NODES[0]);
    let (own, key) = (client.clone(), format!("{top}/a/x"));
    world.finish(async move { own.put(key, "").await }).unwrap();
    let removal = world.spawn(async move { client.remove_directory(top).await });
    world.run_for(LEASE);
    world.heal();
    let result = world.finish(removal).unwrap();
    assert!(matches!(result, Err(Error::NotEmpty(_))), "{result:?}");
}

#[test]
fn a_volume_without_markers_gets_them_and_can_then_be_renamed_in() {
    remove_on_this_thread(Some(Safeguard::Markers));
    let mut world = World::start(0);
    let (writer, reader) = (client(&mut world), client(&mut world));
    world.finish(async move {
        for key in ["old/a/x", "old/b/c/x"] {
            writer.put(key, key).await.unwrap();
        }
        until_directories_are(writer, &[]).await;
    });
    world.hosts.iter_mut().for_each(|host| host.crash());
    remove_on_this_thread(None);
    world.finish(async move {
        until_directories_are(reader.clone(), &["old/", "old/a/", "old/b/", "old/b/c/"]).await;
        reader.rename_directory("old", "new").await.unwrap();
        until_directories_are(reader.clone(), &["new/", "new/a/", "new/b/", "new/b/c/"]).await;
        assert_eq!(reader.get("new/b/c/x").await.unwrap().unwrap().value, "old/b/c/x");
    });
}
