//! `durability: Memory`, on a volume so slow that most writes are acknowledged long before it.

use std::time::Duration;

use atoll_api::Durability;
use atoll_client::{Client, Loss, Version};
use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::registers;
use futures::future::join_all;

use crate::nemesis::Nemesis;
use crate::network::connect;
use crate::world::{LEASE, NODES, World};
use crate::{seeds, transactions, trial};

/// Enough that every node owns some.
const KEYS: usize = 24;

fn start(seed: u64) -> World {
    let world = World::with_durability(seed, Durability::Memory);
    world.hosts.iter().for_each(|host| host.storage.lock().delay = Duration::from_millis(20));
    world
}

fn client(world: &mut World) -> Client {
    let network = world.network.clone();
    world.finish(async move { connect(&network, NODES[0], true, Duration::from_secs(60)).await })
}

fn write_all(world: &mut World, client: &Client, value: &'static str) -> Vec<Version> {
    let client = client.clone();
    world.finish(async move {
        join_all((0..KEYS).map(async |key| client.put(key.to_string(), value).await.unwrap())).await
    })
}

/// A world in which every key has been acknowledged as `new`, and is `old` on the volume.
fn with_writes_only_in_memory() -> (World, Client, Vec<Version>) {
    let mut world = start(0);
    let client = client(&mut world);
    world.run_for(LEASE);
    write_all(&mut world, &client, "old");
    world.run_for(LEASE / 4);
    world.hosts.iter().for_each(|host| host.storage.lock().weather.refuse_writes = Some("not now"));
    let versions = write_all(&mut world, &client, "new");
    (world, client, versions)
}

/// How many keys are `new`, and the losses that are reported.
fn outcome(world: &mut World, client: &Client) -> (usize, Vec<Loss>) {
    let client = client.clone();
    world.finish(async move {
        let objects = client.batch_get((0..KEYS).map(|key| key.to_string())).await.unwrap();
        let kept = objects.into_iter().filter(|object| object.as_ref().unwrap().value == "new");
        (kept.count(), client.status().await.unwrap().losses)
    })
}

fn after_killing(victims: &[usize]) -> (usize, Vec<Loss>) {
    let (mut world, client, _) = with_writes_only_in_memory();
    victims.iter().for_each(|victim| world.hosts[*victim].crash());
    world.heal();
    outcome(&mut world, &client)
}

#[test]
fn killing_any_two_nodes_loses_nothing() {
    for pair in [[0, 1], [0, 2], [1, 2]] {
        assert_eq!(after_killing(&pair), (KEYS, Vec::new()), "{pair:?}");
    }
}

#[test]
fn unless_keepers_write_what_they_hold_it_does() {
    remove_on_this_thread(Some(Safeguard::Keeping));
    assert!(after_killing(&[0, 1]).0 < KEYS);
}

#[test]
fn a_keeper_that_is_told_to_stop_saves_the_writes_of_an_owner_that_never_could() {
    let (mut world, client, _) = with_writes_only_in_memory();
    // No coordinator is there to tell the last one of the others.
    for host in [0, 1, 3, 4] {
        world.hosts[host].crash();
        world.hosts[host].down = true;
    }
    world.hosts[2].storage.lock().heal();
    world.hosts[2].stop();
    world.run_for(LEASE / 2);
    world.hosts[2].crash();
    world.heal();
    assert_eq!(outcome(&mut world, &client), (KEYS, Vec::new()));
}

#[test]
fn killing_all_three_is_reported_until_it_is_dismissed_and_no_version_comes_again() {
    let (mut world, client, lost) = with_writes_only_in_memory();
    world.hosts.iter_mut().for_each(|host| host.crash());
    world.heal();
    let (kept, losses) = outcome(&mut world, &client);
    assert_eq!((kept, losses.len()), (0, NODES.len()));

    let later = write_all(&mut world, &client, "later");
    assert!(later.iter().min() > lost.iter().max());
    let dismisser = client.clone();
    world.finish(async move { dismisser.dismiss_losses(&losses[1..]).await }).unwrap();
    assert_eq!(outcome(&mut world, &client).1.len(), 1);
}

#[test]
fn without_two_other_nodes_a_write_waits_for_the_volume() {
    let mut world = start(0);
    world.hosts[2].crash();
    world.hosts[2].down = true;
    world.run_for(4 * LEASE);
    let client = client(&mut world);
    write_all(&mut world, &client, "new");
    world.hosts.iter_mut().for_each(|host| host.crash());
    world.heal();
    assert_eq!(outcome(&mut world, &client), (KEYS, Vec::new()));
}

#[test]
fn while_one_node_of_three_is_spared_every_history_keeps_the_promises() {
    seeds::check_all(0..3, |seed| {
        let (nemesis, duration) = (Nemesis::sparing(seed), Duration::from_secs(30));
        let mut world = start(seed).with_remote_groups();
        let report = match seed % 3 {
            0 => transactions::run_in(&mut world, nemesis, duration),
            _ => {
                let workload = (registers::run, &registers::KEYS[..]);
                trial::run(&mut world, nemesis, workload, [Duration::ZERO, duration]).0
            }
        };
        assert!(report.counts[0].1 > 100, "the cluster hardly served");
        assert!(report.anomalies.is_empty(), "{}", report.anomalies.join("\n"));
    });
}
