//! What a remote group's members cost each other, in simulated time, and how it ends when cut off.

use std::time::Duration;

use atoll_client::{Client, Error};
use tokio::time::Instant;

use crate::network::connect;
use crate::world::{FAR, LEASE, NODES, STRICT, World};

fn client(world: &mut World, address: &'static str) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, address, true, LEASE * 3).await })
}

fn read(world: &mut World, client: &Client) -> Result<Vec<u8>, Error> {
    let client = client.clone();
    world.finish(async move { Ok(client.get("d/key").await?.unwrap().value.into()) })
}

/// The time that the slowest of some commits takes.
fn commit(world: &mut World, client: &Client, count: u8) -> Duration {
    let client = client.clone();
    world.finish(async move {
        let mut slowest = Duration::ZERO;
        for number in 0..count {
            let (transaction, began) = (client.begin(), Instant::now());
            transaction.put("d/key", vec![number]);
            transaction.commit().await.unwrap();
            slowest = slowest.max(began.elapsed());
        }
        slowest
    })
}

fn pause(world: &mut World, address: &str) {
    world.hosts.iter_mut().find(|host| host.address == address).unwrap().paused = true;
}

#[test]
fn a_stopped_member_delays_no_commit_unless_its_group_is_linearizable() {
    let mut world = World::start(0).with_remote_groups();
    let [writer, buddy, strict] = [FAR[0], FAR[1], STRICT].map(|member| client(&mut world, member));
    commit(&mut world, &writer, 1);
    read(&mut world, &buddy).unwrap();
    let before = commit(&mut world, &writer, 100);
    pause(&mut world, FAR[1]);
    let after = commit(&mut world, &writer, 100);
    assert!(after < before * 2, "{before:?}, then {after:?}");

    read(&mut world, &strict).unwrap();
    pause(&mut world, STRICT);
    assert!(commit(&mut world, &writer, 1) > LEASE / 2);
}

#[test]
fn a_group_that_is_cut_off_answers_for_a_lease_and_then_says_why_not() {
    let mut world = World::start(0).with_remote_groups();
    let (home, far) = (client(&mut world, NODES[0]), client(&mut world, FAR[0]));
    commit(&mut world, &home, 1);
    read(&mut world, &far).unwrap();
    world.run_for(LEASE / 2);
    for (node, member) in NODES.into_iter().flat_map(|node| FAR.map(|member| (node, member))) {
        world.network.cut(node, member);
        world.network.cut(member, node);
    }
    assert!(commit(&mut world, &home, 2) < LEASE / 4);
    assert_eq!(read(&mut world, &far).unwrap(), [0]);

    world.run_for(LEASE);
    let refusal = read(&mut world, &far).unwrap_err().to_string();
    assert!(refusal.contains("cut off from home at home:1, and its lease has ended"), "{refusal}");
    world.heal();
    assert_eq!(read(&mut world, &far).unwrap(), [1]);
}
