//! What must not be left behind, or be taken for lost.

use std::sync::Arc;
use std::time::Duration;

use atoll_e2e::seeded_bytes;
use atoll_e2e::workloads::mover;
use futures::executor::block_on;
use object_store::ObjectStoreExt;
use object_store::path::Path;

use crate::network::connect;
use crate::world::{LEASE, NODES, World};

const PATIENCE: Duration = Duration::from_secs(30);

/// A transaction that meets a conflict has staged the markers of its directories, and no commit of
/// its own follows them.
#[test]
fn a_marker_that_is_staged_during_a_hand_over_does_not_pin_the_log() {
    let mut world = World::start(0);
    world.hosts.iter().for_each(|host| host.storage.lock().delay = LEASE / 50);
    let (site, network) = (Arc::new(world.site()), world.network.clone());
    let mover = world.spawn(mover::run(site.clone(), &["a", "b", "c", "d"], LEASE / 8));
    let finishing = site.finishing.clone();
    let writers = world.spawn(async move {
        let client = &connect(&network, NODES[0], true, PATIENCE).await;
        client.put("read", "").await.unwrap();
        let finishing = &finishing;
        let write = async move |writer: usize| {
            for round in (0..).take_while(|_| !finishing.is_cancelled()) {
                let transaction = client.begin();
                transaction.get("read").await.unwrap();
                client.put("read", "").await.unwrap();
                (0..16).for_each(|n| transaction.put(format!("{writer}-{round}-{n}/x"), ""));
                assert!(transaction.commit().await.is_err());
            }
        };
        futures::future::join_all((0..4).map(write)).await;
    });
    world.run_for(LEASE * 10);
    site.finishing.cancel();
    world.finish(async { tokio::try_join!(writers, mover).unwrap() });

    // A log that is pinned gets 200 heartbeats in this time, and keeps them all.
    world.run_for(LEASE * 50);
    for _ in 0..100 {
        if world.files_in("logs").len() < 150 {
            return;
        }
        world.run_for(Duration::from_secs(1));
    }
    panic!("a log is no longer collected");
}

/// Reads a large value while the volume denies its chunk for some time. With `is_replaced`, the object
/// gets the value `new` meanwhile. Returns whether the read gives the large value, or else that one.
fn reads_through_a_denial(denial: Duration, is_replaced: bool) -> bool {
    let mut world = World::start(0);
    let (network, value) = (world.network.clone(), seeded_bytes(1, 200 << 10));
    let client = world.finish(async move { connect(&network, NODES[0], true, PATIENCE).await });
    let (writer, written) = (client.clone(), value.clone());
    let writer = world.finish(async move { writer.put("large", written).await.map(|_| writer) });

    let (chunk, hidden) = (world.files_in("blobs").remove(0), Path::from("hidden"));
    block_on(world.files.rename(&chunk, &hidden)).unwrap();
    let read = world.spawn(async move { client.get("large").await });
    world.run_for(Duration::from_millis(50));
    if is_replaced {
        world.finish(async move { writer.unwrap().put("large", "new").await.unwrap() });
    }
    world.run_for(denial);
    block_on(world.files.rename(&hidden, &chunk)).unwrap();
    let found = world.finish(read).unwrap().unwrap().unwrap().value;
    assert!(found == value || found == "new");
    found == value
}

#[test]
fn a_chunk_that_is_not_found_for_a_moment_does_not_end_its_read() {
    for is_replaced in [false, true] {
        assert!(reads_through_a_denial(Duration::from_secs(2), is_replaced));
    }
}

#[test]
fn a_get_starts_again_if_its_object_is_replaced_and_the_old_value_is_gone() {
    assert!(!reads_through_a_denial(Duration::from_secs(10), true));
}
