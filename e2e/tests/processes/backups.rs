//! `atoll backup`, `restore` and `check`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use atoll_client::{Client, Error, Object};
use atoll_e2e::{Cluster, Leader, Setup, seeded_bytes, signal, until};
use futures::future::join_all;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use rand::prelude::*;
use walkdir::WalkDir;

use crate::{ATOLL, fails, setup, start, succeeds};

const ACCOUNTS: usize = 40;

fn atoll(cluster: &Cluster, verb: &str, place: &str) -> Command {
    let mut command = cluster.command();
    command.arg(verb).args(cluster.place(place));
    command
}

fn restore(from: &Cluster, backup: &str, to: &Cluster) -> Command {
    let mut command = from.command();
    command.arg("restore").arg(&from.place(backup)[0]).args(to.place("volume"));
    command
}

async fn in_background(mut command: Command) -> String {
    tokio::task::spawn_blocking(move || succeeds(&mut command)).await.unwrap()
}

fn account(number: usize) -> String {
    format!("bank/{number}/balance")
}

fn balance(account: Option<Object>) -> i64 {
    str::from_utf8(&account.unwrap().value).unwrap().parse().unwrap()
}

async fn transfer(client: &Client, [from, to]: [usize; 2]) -> Result<(), Error> {
    let transfer = |transaction: atoll_client::Transaction| async move {
        for (key, change) in [(account(from), -7), (account(to), 7)] {
            transaction.put(&key, (balance(transaction.get(&key).await?) + change).to_string());
        }
        Ok(())
    };
    client.transact(transfer).await
}

#[tokio::test]
async fn backups_taken_during_transfers_splits_and_a_failover_restore_with_the_right_total() {
    let (cluster, client) = start().await;
    for number in 0..ACCOUNTS {
        client.put(account(number), "100").await.unwrap();
    }
    let (is_over, transfers) = (AtomicBool::new(false), AtomicUsize::new(0));
    let keep_transferring = async |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        while !is_over.load(Relaxed) {
            let pair = rand::seq::index::sample_array(&mut rng, ACCOUNTS).unwrap();
            transfer(&client, pair).await.unwrap();
            transfers.fetch_add(1, Relaxed);
        }
    };
    let back_up = async |name| {
        let enough = transfers.load(Relaxed) + 20;
        until("money moves", async || (transfers.load(Relaxed) > enough).then_some(()))
            .await
            .unwrap();
        in_background(atoll(&cluster, "backup", name)).await
    };
    let disturb = async {
        let nodes = cluster.settled().await.unwrap().nodes;
        let leader = Leader::of(&client).await.unwrap();
        let split = async { leader.move_halves(&nodes[0].name, &nodes[1].name).await.unwrap() };
        let (report, ()) = tokio::join!(back_up("first"), split);
        assert!(report.starts_with("backed up 40 objects"), "{report}");
        signal(nodes[2].pid, SIGKILL).unwrap();
        back_up("second").await;
        in_background(atoll(&cluster, "check", "volume")).await;
        is_over.store(true, Relaxed);
    };
    tokio::join!(join_all((0..6).map(keep_transferring)), disturb);

    for name in ["first", "second"] {
        let mut new = Setup { nodes: 2, ..setup() }.prepare().unwrap();
        succeeds(&mut atoll(&cluster, "check", name));
        succeeds(&mut restore(&cluster, name, &new));
        new.start().await.unwrap();
        let client = new.client().await.unwrap();
        transfer(&client, [0, 1]).await.unwrap();
        let accounts = client.batch_get((0..ACCOUNTS).map(account)).await.unwrap();
        let balances = Vec::from_iter(accounts.into_iter().map(balance));
        assert_eq!(balances.iter().sum::<i64>(), 100 * ACCOUNTS as i64);
        assert!(balances.iter().filter(|balance| **balance != 100).count() > 5);
    }
}

#[tokio::test]
async fn a_restore_has_values_versions_links_and_rules_and_refuses_a_place_with_data() {
    let (cluster, client) = start().await;
    let large = seeded_bytes(1, 3 << 20);
    client.put("old/large", large.clone()).attribute("kind", "large").await.unwrap();
    let medium = |number| (format!("many/{number}"), seeded_bytes(number, 100 << 10));
    for (key, value) in (0..60).map(medium) {
        client.put(key, value).await.unwrap();
    }
    client.rename_directory("old", "new").await.unwrap();
    client.link_directory("now", "new").await.unwrap();
    client.set_attributes("many").read_only(true).await.unwrap();
    let version = client.put("flat", "value").await.unwrap();
    let _lock = client.locker().lock("lock").await.unwrap();
    in_background(atoll(&cluster, "backup", "backup")).await;
    client.delete("flat").await.unwrap();

    fails(&mut atoll(&cluster, "backup", "backup"), "it holds data");
    fails(&mut atoll(&cluster, "backup", "volume"), "it holds data");
    fails(&mut restore(&cluster, "backup", &cluster), "it holds data");
    fails(cluster.command().args(["backup", "gs://a/b"]), "neither a folder nor s3://");
    fails(
        cluster.command().args(["backup", "b", "--s3-endpoint=http://127.0.0.1:1"]),
        "needs a place",
    );
    fails(cluster.command().args(["backup", ATOLL]), "it is a file");
    let mut new = setup().prepare().unwrap();
    fails(&mut restore(&cluster, "volume", &new), "it holds no backup");
    succeeds(&mut restore(&cluster, "backup", &new));
    succeeds(&mut atoll(&new, "check", "volume"));
    new.start().await.unwrap();

    let client = new.client().await.unwrap();
    assert_eq!(client.get("now/large").await.unwrap().unwrap().value, large);
    for (key, value) in (0..60).map(medium) {
        assert_eq!(client.get(key).await.unwrap().unwrap().value, value);
    }
    assert!(matches!(client.delete("many/0").await, Err(Error::ReadOnly(_))));
    assert!(client.put("flat", "next").if_version(version).await.unwrap() > version);
    assert!(client.locker().try_lock("lock").await.unwrap().is_some());
}

/// The largest file below a folder whose name has `part`.
fn largest(folder: &Path, part: &str) -> PathBuf {
    let files = WalkDir::new(folder).into_iter().map(Result::unwrap);
    let files =
        files.filter(|f| f.file_type().is_file() && f.path().to_string_lossy().contains(part));
    let files = files.filter(|file| !file.file_name().to_string_lossy().contains('#'));
    files.max_by_key(|file| file.metadata().unwrap().len()).unwrap().into_path()
}

#[tokio::test]
async fn a_check_names_each_file_that_is_damaged_or_missing() {
    let mut cluster = Setup { s3_endpoint: None, nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("large", seeded_bytes(1, 1 << 20)).await.unwrap();
    client.put("installed", seeded_bytes(2, 50 << 10)).await.unwrap();
    succeeds(&mut atoll(&cluster, "backup", "backup"));
    client.put("logged", seeded_bytes(3, 50 << 10)).await.unwrap();
    cluster.end(SIGTERM).unwrap();
    fails(&mut atoll(&cluster, "check", "nowhere"), "there is no folder");

    for (place, part, may_go) in [
        ("volume", "volume/volume", true),
        ("volume", "table/", false),
        ("volume", "logs/", false),
        ("volume", "blobs/", true),
        ("volume", ".sst", true),
        ("volume", ".manifest", false),
        ("backup", "backup/backup", false),
        ("backup", "rows/", true),
        ("backup", "blobs/", true),
    ] {
        let root = cluster.dir().join(place);
        let file = largest(&root, part);
        let (name, sound) = (file.strip_prefix(&root).unwrap().display(), fs::read(&file).unwrap());
        let is_named = || {
            let output =
                fails(&mut atoll(&cluster, "check", place), "has 1 file damaged or missing");
            assert!(
                output.stdout.starts_with(format!("{name}: ").as_bytes()),
                "{name}: {output:?}"
            );
        };
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 1;
        for damaged in [&flipped[..], &sound[..sound.len() / 2]] {
            fs::write(&file, damaged).unwrap();
            is_named();
        }
        if place == "backup" {
            let new = Setup { s3_endpoint: None, ..setup() }.prepare().unwrap();
            fails(&mut restore(&cluster, place, &new), &format!("{name} is damaged"));
            fs::write(&file, &sound).unwrap();
            succeeds(&mut restore(&cluster, place, &new));
        }
        if may_go {
            fs::remove_file(&file).unwrap();
            is_named();
        }
        fs::write(&file, sound).unwrap();
        succeeds(&mut atoll(&cluster, "check", place));
    }
}

#[tokio::test]
async fn no_cluster_starts_on_a_backup_or_on_a_restore_that_was_killed() {
    let cluster = Setup { s3_endpoint: None, nodes: 1, ..setup() }.start().await.unwrap();
    let mut new = Setup { s3_endpoint: None, ..setup() }.prepare().unwrap();
    succeeds(cluster.command().arg("backup").args(new.place("volume")));
    assert!(new.start().await.unwrap_err().to_string().contains("it holds a backup"));
    fs::rename(new.dir().join("volume/backup"), new.dir().join("volume/unfinished")).unwrap();
    assert!(new.start().await.unwrap_err().to_string().contains("has not finished"));
}
