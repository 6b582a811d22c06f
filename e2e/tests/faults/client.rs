//! How the client meets nodes that cannot answer, slow links, and calls that wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::PutRequest;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_client::{Client, Event};
use atoll_e2e::relay_slowly;
use futures::future::{join_all, try_join_all};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::network::connect;
use crate::world::{COORDINATORS, FAR, NODES, OUTSIDE, World};

/// A client whose every request goes through one node.
fn through(world: &mut World, address: &'static str, timeout: Duration) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, address, false, timeout).await })
}

#[test]
fn a_client_whose_endpoint_is_a_cut_off_owner_goes_to_another_node() {
    let mut world = World::start(0);
    let network = world.network.clone();
    let client = world
        .finish(async move { connect(&network, NODES[0], true, Duration::from_secs(30)).await });
    let write_all = |world: &mut World| {
        let client = client.clone();
        world.finish(async move {
            let put = |number| client.put(format!("key-{number}"), "value").into_future();
            // Enough for some to be the first node's own.
            try_join_all((0..48).map(put)).await.unwrap();
        });
    };
    write_all(&mut world);

    world.hosts[0].storage.lock().weather.unreachable = true;
    for other in NODES[1..].iter().chain(&COORDINATORS) {
        world.network.cut(NODES[0], other);
        world.network.cut(other, NODES[0]);
    }
    write_all(&mut world);
}

/// The relay takes `queue_bytes` at once, and a ping waits behind them.
fn check_uploads_through_a_slow_relay(queue_bytes: usize) {
    let mut world = World::start(0);
    let (network, dials) = (world.network.dialer(OUTSIDE), Arc::<AtomicUsize>::default());
    let counted = dials.clone();
    let dialer = Dialer::new(move |address| {
        counted.fetch_add(1, Relaxed);
        let (dialing, (near, relayed)) = (network.dial(address), tokio::io::duplex(queue_bytes));
        async move {
            tokio::spawn(relay_slowly(relayed, dialing.await?, 5_000_000));
            Ok(near)
        }
    });
    world.finish(async move {
        let client = Client::builder(NODES[0]).dialer(dialer).direct(false);
        // All of it takes twice as long.
        let client = client.timeout(Duration::from_secs(10)).connect().await.unwrap();
        let put = |number| client.put(format!("key-{number}"), vec![7; 250_000]).into_future();
        try_join_all((0..48).map(put)).await.unwrap();
    });
    assert_eq!(dials.load(Relaxed), 1);
}

#[test]
fn uploads_keep_their_connection_while_a_slow_relay_holds_all_that_was_sent() {
    check_uploads_through_a_slow_relay(64 << 20);
}

#[test]
fn uploads_keep_their_connection_while_a_slow_relay_takes_no_more() {
    check_uploads_through_a_slow_relay(1 << 20);
}

#[test]
fn a_stopped_node_is_noticed_as_soon_under_uploads_as_under_one_small_call() {
    let mut world = World::start(0);
    let patience = Duration::from_secs(1);
    for (host, count, bytes) in [(0, 1, 1), (1, 40, 1 << 20)] {
        let dialer = world.network.dialer(OUTSIDE);
        let put =
            |bytes| PutRequest { key: "key".into(), value: vec![7; bytes].into(), options: None };
        let objects = world.finish(async move {
            let mut objects = ObjectsClient::new(dialer.channel(NODES[host], patience).unwrap());
            objects.put(put(1)).await.unwrap();
            objects
        });
        world.hosts[host].paused = true;
        let waited = world.finish(async move {
            let began = Instant::now();
            let call = |_| {
                let (mut objects, request) = (objects.clone(), put(bytes));
                async move { objects.put(request).await.unwrap_err() }
            };
            join_all((0..count).map(call)).await;
            began.elapsed()
        });
        assert!(waited >= patience && waited <= patience * 8 / 5, "{waited:?}");
        world.heal();
    }
}

#[test]
fn a_write_in_doubt_is_not_sent_again_once_its_request_id_could_be_forgotten() {
    let mut world = World::start(0);
    let client = through(&mut world, NODES[0], Duration::from_secs(3600));
    world.hosts.iter_mut().for_each(|host| host.paused = true);
    let put = world.spawn(async move { client.put("key", "value").await });
    world.run_until("the client gives up", Duration::from_secs(330), || put.is_finished());
    let error = world.finish(put).unwrap().unwrap_err().to_string();
    assert!(error.starts_with("the write may or may not have been made"), "{error}");
}

#[test]
fn a_thousand_waiters_delay_no_read_and_no_renewal() {
    const LOCKS: usize = 200;
    let mut world = World::start(0);
    let client = through(&mut world, NODES[0], Duration::from_secs(30));
    world.finish(async move {
        let take = |number| {
            let mut locker = client.locker();
            async move { locker.lock(format!("lock-{}", number % LOCKS)).await.unwrap() }
        };
        let held = join_all((0..LOCKS).map(take)).await;
        let brief = client.locker().lease(Duration::from_secs(1)).lock("brief").await.unwrap();
        let mut waiters = JoinSet::new();
        for turn in (0..1000).map(take) {
            waiters.spawn(async move { turn.await.release().await.unwrap() });
        }
        for _ in 0..15 {
            sleep(Duration::from_millis(100)).await;
            let began = Instant::now();
            client.get("key").await.unwrap();
            assert!(began.elapsed() < Duration::from_millis(100), "{:?}", began.elapsed());
        }
        assert!(brief.is_held() && waiters.try_join_next().is_none());
        drop(held);
        waiters.join_all().await;
    });
}

#[test]
fn in_a_remote_group_a_read_has_what_a_wait_on_another_connection_has_shown() {
    let mut world = World::start(0).with_remote_groups();
    let [home, far] =
        [NODES[0], FAR[0]].map(|node| through(&mut world, node, Duration::from_secs(30)));
    world.finish(async move {
        // They take all seats of the main connection.
        let _others = try_join_all((0..64).map(|_| far.watch("other"))).await.unwrap();
        let mut watch = far.watch("d").await.unwrap();
        for _ in 0..10 {
            let version = home.put("d/key", "value").await.unwrap();
            assert_eq!(watch.next().await.unwrap(), Event::Put { key: "d/key".into(), version });
            assert_eq!(far.stat("d/key").await.unwrap().unwrap().version, version);

            let version = home.put("locked", "value").await.unwrap();
            let lock = far.locker().lock("locked").await.unwrap();
            assert_eq!(far.stat("locked").await.unwrap().unwrap().version, version);
            lock.release().await.unwrap();
        }
    });
}
