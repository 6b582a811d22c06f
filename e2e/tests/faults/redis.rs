//! The Redis port: pipelines, `MULTI` with `WATCH`, and `MSET`, under the same faults.

use std::time::Duration;

use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::Report;
use atoll_e2e::workloads::redis::{self, Connection, words};

use crate::nemesis::Nemesis;
use crate::world::{FAR, LEASE, NODES, World, redis_address};
use crate::{seeds, trial};

fn run(seed: u64, duration: Duration) -> Report {
    let mut world = World::start(seed).with_remote_groups();
    world.shuffle_messages();
    let workload = (redis::run, &redis::KEYS[..]);
    trial::run(&mut world, Nemesis::new(seed), workload, [LEASE, duration]).0
}

#[test]
fn redis_commands_take_effect_once_whole_and_in_their_connections_order() {
    seeds::check_all(0..1, |seed| {
        let report = run(seed, Duration::from_secs(20));
        assert!(report.anomalies.is_empty(), "{:#?}", report.anomalies);
        let has_served = report.counts.iter().all(|(_, count)| *count > 0);
        assert!(has_served, "the cluster hardly served");
    });
}

#[test]
fn a_connection_ends_after_a_write_that_may_yet_take_effect() {
    let mut world = World::start(0).with_remote_groups();
    let site = world.site();
    let scripts = ["SET key early", "MULTI,SET key early,EXEC", "MSET a 1 b 2 c 3 d 4 e 5 f 6"];
    let mut calls = Vec::new();
    for (host, script) in [NODES[0], NODES[1], FAR[0]].iter().flat_map(|h| scripts.map(|s| (h, s)))
    {
        let (site, address) = (site.clone(), redis_address(host));
        let commands = Vec::from_iter(script.split(',').map(|line| words(line.split(' '))));
        calls.push(async move {
            let mut connection = Connection::open(&site, &address).await.unwrap();
            let error = connection.call(&commands, LEASE * 30).await.pop().unwrap().to_string();
            assert!(error.contains("may or may not have been made"), "{script}: {error}");
            let replies = connection.call(&[words(["SET", "key", "late"])], LEASE * 30).await;
            assert_eq!(replies, [], "{script} at {address}");
        });
    }
    world.hosts.iter().for_each(|host| host.storage.lock().weather.unreachable = true);
    world.finish(futures::future::join_all(calls));
}

mod long {
    use super::*;

    #[test]
    #[ignore = "long"]
    fn without_validation_a_watch_misses_a_write() {
        remove_on_this_thread(Some(Safeguard::Validation));
        let is_caught =
            |seed| run(seed, LEASE * 3).anomalies.iter().any(|a| a.starts_with("EXECs"));
        seeds::check_any(0..10, is_caught);
    }
}
