//! Volumes whose listings are wrong or slow, and whose calls stall.

use std::time::Duration;

use atoll_client::Client;
use object_store::ObjectStore;

use crate::store::Weather;
use crate::volume_faults::client;
use crate::world::{LEASE, NODES, World};

const KEYS: usize = 48;

fn set_weather(world: &World, weather: Weather) {
    world.hosts.iter().for_each(|host| host.storage.lock().weather = weather.clone());
}

fn put_all(world: &mut World, client: &Client, value: &'static str) {
    let client = client.clone();
    world.finish(async move {
        for key in 0..KEYS {
            client.put(format!("key-{key}"), value).await.unwrap();
        }
    });
}

/// Each start of a node has a log of its own.
fn starts(world: &World) -> usize {
    let logs = futures::executor::block_on(world.files.list_with_delimiter(Some(&"logs".into())));
    logs.unwrap().common_prefixes.len()
}

/// Kills a node that has collected its first slots, and has commits that only its log holds. Then
/// every key must read back, and its next start must join.
fn check_failover(weather: Weather, lasts: Option<Duration>) {
    let mut world = World::start(0);
    let client = client(&mut world);
    put_all(&mut world, &client, "old");
    world.run_for(Duration::from_secs(21));
    put_all(&mut world, &client, "new");

    set_weather(&world, weather);
    world.hosts[1].crash();
    if let Some(duration) = lasts {
        world.run_for(duration);
        world.heal();
    }
    world.finish(async move {
        for key in (0..KEYS).map(|key| format!("key-{key}")) {
            let object = loop {
                match client.get(key.clone()).await {
                    Err(atoll_client::Error::Unavailable(_)) => {}
                    object => break object.unwrap(),
                }
            };
            assert_eq!(object.map(|object| object.value), Some("new".into()), "{key}");
        }
        while !client.status().await.is_ok_and(|status| {
            status.nodes.iter().filter(|node| node.ready).count() == NODES.len()
        }) {
            tokio::time::sleep(LEASE).await;
        }
    });
}

#[test]
fn a_dead_nodes_log_that_lists_as_empty_loses_nothing() {
    check_failover(Weather { unlisted: (1.0, "logs"), ..Weather::default() }, None);
}

#[test]
fn a_failover_during_which_all_listings_are_empty_loses_nothing() {
    let weather = Weather { unlisted: (1.0, ""), ..Weather::default() };
    check_failover(weather, Some(Duration::from_secs(4)));
}

#[test]
fn a_failover_ends_though_listings_take_eleven_seconds() {
    check_failover(Weather { listing_delay: Duration::from_secs(11), ..Weather::default() }, None);
}

#[test]
fn appends_that_stall_cost_no_node_its_lease() {
    let mut world = World::start(0);
    let client = client(&mut world);
    world.hosts[0].storage.lock().weather.stalls = (2, "logs");
    put_all(&mut world, &client, "value");
    world.run_for(LEASE * 5);
    assert_eq!(world.hosts[0].storage.lock().weather.stalls.0, 0);
    assert_eq!(starts(&world), NODES.len());
}

#[test]
fn a_chunk_that_stalls_delays_its_write_and_its_read_by_about_a_second() {
    let mut world = World::start(0);
    let (writer, value) = (client(&mut world), vec![7; 1 << 20]);
    let (reader, began, written) = (writer.clone(), world.now, value.clone());
    set_weather(&world, Weather { stalls: (1, "blobs"), ..Weather::default() });
    world.finish(async move { writer.put("large", written).await }).unwrap();
    set_weather(&world, Weather { stalls: (1, "blobs"), ..Weather::default() });
    let object = world.finish(async move { reader.get("large").await }).unwrap();
    assert!(object.unwrap().value == value);
    assert!(
        world.now - began < Duration::from_secs(3),
        "{:?} of simulated time",
        world.now - began
    );
}
