//! Volumes that are full, read-only or unsound, and what becomes of files that nothing needs.

use std::sync::Arc;
use std::time::Duration;

use atoll_client::{Client, Error};
use atoll_store::Volume;
use futures::TryStreamExt;
use object_store::ObjectStore;
use parking_lot::Mutex;

use crate::network::connect;
use crate::store::{Faults, FaultyStore, Weather};
use crate::world::{NODES, World};

pub(crate) fn client(world: &mut World) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, NODES[0], true, Duration::from_secs(30)).await })
}

fn files_below(world: &World, folder: &str) -> usize {
    futures::executor::block_on(world.files.list(Some(&folder.into())).try_collect::<Vec<_>>())
        .unwrap()
        .len()
}

#[test]
fn a_full_volume_is_named_and_loses_nothing() {
    let mut world = World::start(0);
    let client = client(&mut world);
    let put = |world: &mut World, key: &'static str| {
        let client = client.clone();
        world.finish(async move { client.put(key, "value").await })
    };
    put(&mut world, "before").unwrap();

    world.hosts.iter().for_each(|host| {
        host.storage.lock().weather.refuse_writes = Some("No space left on device")
    });
    let refusal = put(&mut world, "during").unwrap_err();
    assert!(
        matches!(&refusal, Error::Unavailable(why) if why.contains("No space left")),
        "{refusal}"
    );

    world.heal();
    put(&mut world, "after").unwrap();
    assert!(world.finish(async move { client.get("before").await }).unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_is_read_only_or_lets_several_writers_win_is_refused() {
    let refusal = async |spoil: fn(&mut Weather)| {
        let mut faults = Faults::new(0);
        spoil(&mut faults.weather);
        let store = FaultyStore { files: Arc::default(), faults: Arc::new(Mutex::new(faults)) };
        Volume::over(Arc::new(store)).await.err().unwrap().to_string()
    };
    assert!(
        refusal(|weather| weather.refuse_writes = Some("Read-only file system"))
            .await
            .contains("Read-only")
    );
    assert!(
        refusal(|weather| weather.lets_all_win = true).await.contains("honours create-if-absent")
    );
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_takes_one_write_a_second_to_a_key_is_accepted() {
    let mut faults = Faults::new(0);
    faults.weather.one_write_a_second = true;
    let store = FaultyStore { files: Arc::default(), faults: Arc::new(Mutex::new(faults)) };
    let first = Volume::over(Arc::new(store.clone())).await.unwrap();
    assert_eq!(Volume::over(Arc::new(store)).await.unwrap().id(), first.id());
}

#[test]
fn flushed_logs_sealed_logs_and_abandoned_uploads_are_collected() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.finish(async move {
        for index in 0..500 {
            client.put(format!("key-{index}"), "value").await.unwrap();
        }
        client.put("kept", vec![1; 1 << 20]).await.unwrap();
        let abandoned = client.put("abandoned", vec![1; 64 << 20]).into_future();
        assert!(tokio::time::timeout(Duration::from_millis(500), abandoned).await.is_err());
    });
    assert!(files_below(&world, "logs") > 200 && files_below(&world, "blobs") > 4);
    world.run_for(Duration::from_secs(1));

    world.hosts[0].crash();
    world.run_for(Duration::from_secs(75));
    assert!(files_below(&world, "logs") < 80, "{}", files_below(&world, "logs"));
    assert_eq!(files_below(&world, "blobs"), 4, "only the chunks of `kept`");
}
