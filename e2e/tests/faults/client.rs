//! How the client finds its way around a node that takes calls and cannot answer them.

use std::time::Duration;

use futures::future::try_join_all;

use crate::network::connect;
use crate::world::{COORDINATORS, NODES, World};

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
