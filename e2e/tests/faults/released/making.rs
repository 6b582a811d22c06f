//! Writes a fixture with every kind of file and of row, from a cluster that dies in mid-work.
//!
//! `ATOLL_TEST_FIXTURE=FILE cargo test --workspace --test faults -- --ignored make_a_fixture`

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use atoll_api::internal::backups_client::BackupsClient;
use atoll_api::internal::node_client::NodeClient;
use atoll_api::internal::{Empty, SearchKeys};
use atoll_client::DefaultExpiry;
use atoll_core::stored::search_key::Column;
use atoll_core::stored::{BackupRows, LogEntry, SearchKey};
use atoll_e2e::workloads::mover;
use futures::TryStreamExt;
use futures::executor::block_on;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};
use prost::Message;

use super::*;
use crate::network::owners;

/// The header of every file.
const HEADER_BYTES: usize = 10;

async fn write_settled(client: Client) {
    for (key, value) in [("flat", "flat"), ("{tag}1", "tagged"), ("deleted", "")] {
        client.put(key, value).await.unwrap();
    }
    client.delete("deleted").await.unwrap();
    for _ in 0..2 {
        client.put("files/large", large_value()).await.unwrap();
    }
    client.put("people/ada", "Ada").attribute("born", "1815").await.unwrap();
    client.link("first", "people/ada").await.unwrap();
    client.link_directory("now", "people").await.unwrap();
    client.set_attributes("people").read_only(true).await.unwrap();
    for path in ["empty", "lasting"] {
        client.make_directory(path).await.unwrap();
    }
    client
        .set_attributes("lasting")
        .default_expiry(DefaultExpiry::After(100 * YEAR))
        .await
        .unwrap();
    client.put("lasting/key", "value").await.unwrap();
    for number in 0..RENAMED {
        client.put(format!("before/{number}/key"), "renamed").await.unwrap();
    }
    let columns = vec![Column { attribute: "born".into(), number: true }];
    let keys = SearchKeys { keys: vec![SearchKey { directory: "people/".into(), columns }] };
    NodeClient::new(client.endpoint().0).set_search_keys(keys).await.unwrap();
}

/// Returns a function that tells which node owns a key.
fn paths(files: &InMemory, folder: &str) -> Vec<object_store::path::Path> {
    block_on(files.list(Some(&folder.into())).map_ok(|file| file.location).try_collect()).unwrap()
}

/// Leaves a rename unfinished, a write with a keeper alone, a directory unlisted, and a transaction
/// decided but not applied.
fn die_in_mid_work(world: &mut World, client: &Client) {
    let owner = world.finish(owners(client.clone()));
    let named = |form: &str, is_wanted: &dyn Fn(&str) -> bool| {
        (0..)
            .map(|number| form.replace('#', &number.to_string()))
            .find(|key| is_wanted(key))
            .unwrap()
    };
    let kept = named("kept-#", &|key| owner(key) == 2);
    let late =
        named("late-#/below/key", &|key| owner(key) != 2 && owner(&key.replace("below/", "")) == 2);
    let decided = [0, 1].map(|node| named("decided-#", &|key| owner(key) == node));

    let own = client.clone();
    world.finish(async move {
        std::mem::forget(own.locker().lock("lock").await.unwrap());
        BackupsClient::new(own.endpoint().0).begin(Empty {}).await.unwrap();
        own.rename_directory("before", "after").await.unwrap();
    });
    world.run_for(LEASE / 20);
    world.hosts[2].storage.lock().weather.refuse_writes = Some("not now");
    let own = client.clone();
    world.finish(async move { own.put(kept, "kept").await }).unwrap();
    for host in 2..world.hosts.len() {
        world.hosts[host].crash();
        world.hosts[host].down = true;
    }
    world.hosts[0].stop();
    let own = client.clone();
    world.finish(async move { own.put(late, "late").await }).unwrap();
    world.run_for(LEASE);

    let (files, transaction) = (world.files.clone(), client.begin());
    let before = paths(&files, "decisions").len();
    decided.iter().for_each(|key| transaction.put(key, "decided"));
    world.spawn(transaction.commit());
    world.run_until("it is decided", LEASE, || paths(&files, "decisions").len() > before);
}

/// The first bytes of the rows that a folder has in logs and in a backup.
fn kinds_of_row(folder: &Path) -> String {
    let mut kinds = BTreeSet::new();
    for file in WalkDir::new(folder).into_iter().map(Result::unwrap).filter(|e| e.path().is_file())
    {
        let (path, content) = (file.path().to_str().unwrap(), fs::read(file.path()).unwrap());
        if path.contains("/rows/") {
            kinds.extend(
                BackupRows::decode(&content[HEADER_BYTES..]).unwrap().rows.iter().map(|r| r.key[0]),
            );
        } else if path.contains("/logs/") && !path.ends_with("/tail") {
            let commits = LogEntry::decode(&content[HEADER_BYTES..]).unwrap().commits;
            let rows = commits.iter().flat_map(|commit| &commit.rows);
            kinds.extend(rows.filter(|row| row.value.is_some()).map(|row| row.key[0]));
        }
    }
    kinds.into_iter().map(char::from).collect()
}

#[test]
#[ignore = "it writes the file that ATOLL_TEST_FIXTURE names"]
fn make_a_fixture() {
    let (target, folder) =
        (std::env::var("ATOLL_TEST_FIXTURE").unwrap(), tempfile::tempdir().unwrap());
    let mut world = World::with_durability(0, Durability::Memory);
    let (site, own) = (Arc::new(world.site()), world.site());
    let client = world.finish(async move { own.connect(NODES[0], true, LEASE * 30).await });
    world.finish(write_settled(client.clone()));

    let mover = world.spawn(mover::run(site.clone(), &["people/ada", "flat"], LEASE / 2));
    world.run_for(LEASE * 12);
    site.finishing.cancel();
    assert!(world.finish(mover).unwrap().iter().all(|buckets| *buckets > 0));
    world.run_for(LEASE);
    world.hosts.iter_mut().for_each(|host| host.crash());
    world.run_for(LEASE * 8);

    let ((channel, login), place) =
        (client.endpoint(), VolumeLocation::Folder(folder.path().join("backup")));
    let source = backup::Source { channels: vec![channel], login, patience: LEASE * 30 };
    let stop = std::future::pending();
    world.finish_here(backup::take(&source, &place, stop, |_| ())).unwrap();
    die_in_mid_work(&mut world, &client);

    let all = paths(&world.files, "");
    for part in ["/tail", "/sealing", "/kept-by-", "blobs/", "decisions/", "pins/", ".sst"] {
        assert!(all.iter().any(|path| path.as_ref().contains(part)), "no file has {part}");
    }
    for path in all {
        let file = folder.path().join("volume").join(path.as_ref());
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        let content = block_on(async { world.files.get(&path).await?.bytes().await });
        fs::write(file, content.unwrap()).unwrap();
    }
    assert_eq!(kinds_of_row(folder.path()), "dehikloruz");
    let mut tar = Command::new("tar");
    tar.arg("-czf").arg(target).arg("-C").arg(folder.path()).args([
        "--numeric-owner",
        "volume",
        "backup",
    ]);
    assert!(tar.status().unwrap().success());
}
