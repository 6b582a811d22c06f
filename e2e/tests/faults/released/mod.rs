//! Every release must open the volumes and the backups in `e2e/fixtures`, whole. Those files never
//! change: a new format gets a new one, which [`making`] writes.

mod making;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use atoll_api::{Durability, VolumeLocation};
use atoll_client::{Client, Condition, Error};
use atoll_store::backup;
use walkdir::WalkDir;

use crate::world::{LEASE, NODES, World};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
/// How many directories are on their way from `before/` to `after/`.
const RENAMED: usize = 40;

fn large_value() -> Vec<u8> {
    Vec::from_iter((0..300_000_u32).map(|at| (at / 1000) as u8))
}

fn files_in(folder: &Path) -> Vec<(object_store::path::Path, Vec<u8>)> {
    let mut files = Vec::new();
    for entry in WalkDir::new(folder).into_iter().map(Result::unwrap).filter(|e| e.path().is_file())
    {
        let name = entry.path().strip_prefix(folder).unwrap().to_str().unwrap().into();
        files.push((name, std::fs::read(entry.path()).unwrap()));
    }
    files
}

fn open(folder: &Path) -> (World, Client) {
    connect(World::over(files_in(folder), 0, Durability::Volume))
}

fn connect(mut world: World) -> (World, Client) {
    let site = world.site();
    let client = world.finish(async move { site.connect(NODES[0], true, LEASE * 30).await });
    (world, client)
}

async fn text(client: &Client, key: &str) -> String {
    String::from_utf8(client.get(key).await.unwrap().expect(key).value.into()).unwrap()
}

/// What both the volume and the backup have.
async fn check_settled(client: Client) {
    for (key, value) in
        [("flat", "flat"), ("{tag}1", "tagged"), ("now/ada", "Ada"), ("first", "Ada")]
    {
        assert_eq!(text(&client, key).await, value);
    }
    assert!(client.get("deleted").await.unwrap().is_none());
    assert_eq!(client.get("files/large").await.unwrap().unwrap().value, large_value());
    let info = client.stat("lasting/key").await.unwrap().unwrap();
    assert_eq!(info.expires_at, Some(info.modified_at + 100 * YEAR));
    assert!(client.put("lasting/key", "").await.unwrap() > info.version);
    assert!(matches!(client.delete("people/ada").await, Err(Error::ReadOnly(_))));
    assert!(client.stat_directory("empty").await.unwrap().is_some());
    let found = client.query("people").filter(Condition::at_least("born", "1800")).page(None).await;
    assert_eq!(found.unwrap().objects[0].info.key, "people/ada");
    client.locker().lock("lock").await.unwrap().release().await.unwrap();
}

/// What was under way when the volume's processes died.
async fn check_unsettled(client: Client) {
    for number in 0..RENAMED {
        assert_eq!(text(&client, &format!("after/{number}/key")).await, "renamed");
        assert!(client.get(format!("before/{number}/key")).await.unwrap().is_none());
    }
    let all = client.list("").recursive(true).page(None).await.unwrap().objects;
    let count =
        |start: &str| all.iter().filter(|info| info.key.starts_with(start.as_bytes())).count();
    assert_eq!(["kept-", "decided-", "late-"].map(count), [1, 2, 1]);
    assert_eq!(client.status().await.unwrap().losses.len(), NODES.len());
}

fn unpack_format_1() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    assert!(
        tar.arg("-xzf")
            .arg(format!("{FIXTURES}/format-1.tar.gz"))
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    folder
}

#[test]
fn a_volume_of_format_1_opens_whole_however_often_the_first_new_processes_are_killed() {
    let files = files_in(&unpack_format_1().path().join("volume"));
    for (seed, step) in [(0, LEASE / 7), (1, LEASE / 3)] {
        let mut world = World::unstarted(files.clone(), seed, Durability::Volume);
        // Each start gets further: through sealing, replay, the first flushes and the first writes.
        for start in 1..=12 {
            world.run_for(step * start);
            world.hosts.iter_mut().for_each(|host| host.crash());
        }
        world.run_for(LEASE * 5);
        let (mut world, client) = connect(world);
        world.finish(check_settled(client.clone()));
        world.finish(check_unsettled(client));
    }
}

#[test]
fn the_volume_and_the_backup_of_format_1_open_whole() {
    let folder = unpack_format_1();
    let [volume, backup, restored] =
        ["volume", "backup", "restored"].map(|name| folder.path().join(name));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let [volume, backup, restored] =
            [&volume, &backup, &restored].map(|f| VolumeLocation::Folder(f.clone()));
        assert_eq!(backup::check(&volume, |_| ()).await.unwrap().damage, [].into());
        backup::restore(&backup, &restored, std::future::pending(), |_| ()).await.unwrap();
    });

    let (mut world, client) = open(&volume);
    world.finish(check_settled(client.clone()));
    world.finish(check_unsettled(client));
    let (mut world, client) = open(&restored);
    world.finish(check_settled(client));
}
