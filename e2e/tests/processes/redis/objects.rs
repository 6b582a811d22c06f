//! Redis clients see the objects that gRPC does, from every kind of node.

use std::collections::BTreeSet;
use std::time::Duration;

use atoll_e2e::{Leader, Reads, RedisConnection, RedisReply, Setup, seeded_bytes, until};

use super::{check, connect_to_each};
use crate::{setup, start, unhurried};

#[tokio::test]
async fn values_fields_and_expiries_are_those_of_grpc_and_outlast_every_process() {
    let (mut cluster, client) = start().await;
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    client.put("users/ada", "Ada").attribute("role", "admin").await.unwrap();
    check(
        &mut redis,
        "GET users/ada -> Ada
        HGET users/ada role -> admin
        APPEND users/ada ! -> 4
        HSET profile name Bo -> 1
        SET lasting v EX 157680000 -> OK
        SET  empty -> OK
        LPUSH list a -> ERR unknown command 'LPUSH': it is not supported by Atoll",
    );
    let large = seeded_bytes(1, 3 << 20);
    redis.call(&[&b"SET"[..], b"large", &large]).unwrap();
    check(&mut redis, "EXPIRE large 1000 -> 1 \n COPY large copy -> 1");

    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let get = async |key: &str| client.get(key).await.unwrap().unwrap();
    assert_eq!(
        (get("users/ada").await.value, get("").await.value),
        ("Ada!".into(), "empty".into())
    );
    assert_eq!(get("profile").await.info.attributes[&b"name"[..]], "Bo");
    assert!(get("large").await.value == large && get("copy").await.info.expires_at.is_some());
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    check(&mut redis, "TTL lasting -> 1576... \n HGET users/ada role -> admin");
    assert!(redis.run("GET copy").unwrap() == RedisReply::Bulk(large));
}

#[tokio::test]
async fn a_hit_is_counted_and_never_stale() {
    let cluster = unhurried().start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let mut connections = connect_to_each(&cluster).await;
    for (round, key) in (0..30).zip(["flat", "in/directory"].into_iter().cycle()) {
        match round % 5 {
            writer @ 0..3 => check(&mut connections[writer], &format!("SET {key} {round} -> OK")),
            _ => _ = client.put(key, round.to_string()).await.unwrap(),
        }
        for (connection, node) in connections.iter_mut().zip(&nodes) {
            check(connection, &format!("GET {key} -> {round}"));
            let before = Reads::at(&node.metrics).await.unwrap();
            check(connection, &format!("GET {key} -> {round}"));
            let reads = Reads::at(&node.metrics).await.unwrap().since(before);
            assert_eq!((reads.local, reads.total()), (1.0, 1.0));
        }
    }
}

#[tokio::test]
async fn a_scan_returns_every_key_across_nodes_and_moves() {
    let (cluster, client) = start().await;
    let mut connections = connect_to_each(&cluster).await;
    let flat = (0..300).map(|number| format!("flat:{number}"));
    let keys = BTreeSet::from_iter(flat.chain((0..2500).map(|number| format!("large/{number}"))));
    let pairs = keys.iter().flat_map(|key| [key, "v"]);
    connections[0].call(&Vec::from_iter(["MSET"].into_iter().chain(pairs))).unwrap();

    let (nodes, leader) =
        (cluster.settled().await.unwrap().nodes, Leader::of(&client).await.unwrap());
    let (mut seen, mut cursor) = (Vec::new(), 0_u64);
    for turn in 0.. {
        if turn == 5 || turn == 10 {
            leader.move_halves(&nodes[turn % 3].name, &nodes[0].name).await.unwrap();
        }
        let reply = connections[turn % 3].run(&format!("SCAN {cursor} COUNT 20")).unwrap();
        let RedisReply::Array(parts) = reply else { panic!("{reply}") };
        let [next, RedisReply::Array(page)] = &parts[..] else { panic!("{parts:?}") };
        assert!(page.len() <= 1020);
        seen.extend(page.iter().map(RedisReply::to_string));
        cursor = next.to_string().parse().unwrap();
        assert!(cursor < 1 << 53);
        if cursor == 0 {
            break;
        }
    }
    seen.sort();
    assert!(seen.iter().eq(&keys), "{} of {}", seen.len(), keys.len());
    check(&mut connections[1], "DBSIZE -> 2800 \n FLUSHALL -> OK \n DBSIZE -> 0");
}

#[tokio::test]
async fn a_remote_member_reads_its_own_writes_and_runs_transactions() {
    let cluster = Setup { nodes: 2, remote_nodes: 1, ..setup() }.start().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let member = nodes.iter().find(|node| node.remote).unwrap();
    let mut far = RedisConnection::open(member.resp.as_ref().unwrap()).unwrap();
    for count in 1..=20 {
        check(&mut far, &format!("INCR counter -> {count} \n GET counter -> {count}"));
    }
    check(
        &mut far,
        "WATCH counter -> OK
        MULTI -> OK
        MSET a 1 b 2 c 3 -> QUEUED
        DBSIZE -> QUEUED
        EXEC -> [OK, 4]
        MGET a b c -> [1, 2, 3]",
    );
    cluster.client().await.unwrap().put("a", "home").await.unwrap();
    let has_arrived = async || (far.run("GET a").unwrap().to_string() == "home").then_some(());
    until("home's write shows", has_arrived).await.unwrap();
}

#[tokio::test]
async fn a_watched_key_that_changes_or_expires_aborts_exec() {
    let (cluster, client) = start().await;
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    let aborted = "MULTI -> OK \n SET other 1 -> QUEUED \n EXEC -> nil \n EXISTS other -> 0";
    check(&mut redis, "WATCH key -> OK");
    client.put("key", "v").await.unwrap();
    check(&mut redis, aborted);

    let is_watched = async || {
        client.put("key", "v").ttl(Duration::from_secs(1)).await.unwrap();
        check(&mut redis, "UNWATCH -> OK \n WATCH key -> OK");
        (redis.run("EXISTS key").unwrap() == RedisReply::Integer(1)).then_some(())
    };
    until("it is watched before it expires", is_watched).await.unwrap();
    until("it expires", async || client.get("key").await.unwrap().is_none().then_some(()))
        .await
        .unwrap();
    check(&mut redis, aborted);
}

#[tokio::test]
async fn a_key_that_is_made_and_deleted_at_once_leaves_its_bucket_sound() {
    let mut cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    check(&mut redis, "SET past v PXAT 1 -> OK");
    check(
        &mut redis,
        "MULTI -> OK \n SET old v -> QUEUED \n RENAME old new -> QUEUED \n EXEC -> [OK, OK]",
    );
    cluster.restart().await.unwrap();
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    check(&mut redis, "MGET past old new -> [nil, nil, v]");
}

#[tokio::test]
async fn no_command_removes_the_target_of_a_link_in_place_of_the_link() {
    let (cluster, client) = crate::start().await;
    client.put("real/object", "v").await.unwrap();
    client.link("alias", "real/object").await.unwrap();
    client.link_directory("other", "real").await.unwrap();
    let script = "
        GETDEL alias -> ERR `alias` is a link...
        RENAME alias new -> ERR `alias` is a link...
        RENAMENX alias new -> ERR `alias` is a link...
        MGET alias real/object new -> [v, v, nil]
        RENAME other/object new -> OK
        MGET alias real/object new -> [nil, nil, v]";
    check(&mut RedisConnection::open(&cluster.redis_endpoint()).unwrap(), script);
}
