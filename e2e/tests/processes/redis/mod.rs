//! The Redis port. The tests that need Redis itself or its clients are run by `e2e/redis/test`.

mod atomicity;
mod clients;
mod commands;
mod differential;
mod limits;
mod neighbours;
mod objects;
mod whole_store;

use atoll_e2e::{Cluster, RedisConnection};

/// A connection to each node.
async fn connect_to_each(cluster: &Cluster) -> Vec<RedisConnection> {
    let nodes = cluster.settled().await.unwrap().nodes;
    nodes.iter().map(|node| RedisConnection::open(node.resp.as_ref().unwrap()).unwrap()).collect()
}

/// Runs each `COMMAND -> REPLY` line. A reply that ends in `...` gives only its start.
#[track_caller]
pub(crate) fn check(connection: &mut RedisConnection, script: &str) {
    for line in script.trim().lines() {
        let (command, expected) = line.trim().split_once(" -> ").unwrap();
        let reply = connection.run(command).unwrap().to_string();
        let is_met = match expected.strip_suffix("...") {
            Some(start) => reply.starts_with(start),
            None => reply == expected,
        };
        assert!(is_met, "{command}: {reply}");
    }
}
