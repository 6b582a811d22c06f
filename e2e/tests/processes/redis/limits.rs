//! Clients that ask for too much, or too early, are told so, and others are served meanwhile.

use std::fs;
use std::process::Stdio;

use atoll_e2e::{
    Cluster, PortBlock, RedisConnection, RedisReply, Setup, metric, peak_memory_bytes, until,
};

use super::check;
use crate::by_hand::process;
use crate::{fails, setup};

/// It takes strings of 4 MiB, and 1,024 connections.
async fn smallest_node() -> (Cluster, String, String) {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    (cluster, node.resp.unwrap(), node.metrics)
}

#[tokio::test]
async fn a_request_beyond_a_limit_is_refused_with_the_limit() {
    let (_cluster, address, _) = smallest_node().await;
    for (bytes, expected) in [
        ("*2\r\n$3\r\nGET\r\n$4194305\r\n", "the limit is 4194304 bytes"),
        ("*65537\r\n", "the limit is 65536 arguments"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("GET \"open\r\n", "unbalanced quotes"),
        (&"x".repeat(70_000), "too big inline request"),
        ("POST / HTTP/1.1\r\n\r\nSET key stolen\r\n", "does not speak HTTP"),
    ] {
        let mut redis = RedisConnection::open(&address).unwrap();
        redis.send_raw(format!("SET key 'in line'\r\n{bytes}").as_bytes()).unwrap();
        assert_eq!(redis.receive().unwrap().to_string(), "OK");
        let refusal = redis.receive().unwrap().to_string();
        assert!(refusal.contains(expected) && redis.receive().is_err(), "{refusal}");
    }

    let mut redis = RedisConnection::open(&address).unwrap();
    let script = format!(
        "SET {} v -> ERR the key is 1025 bytes long; the limit is 1024 bytes
        SETRANGE key 4194304 v -> ERR string exceeds maximum allowed size...
        HSET hash field {} -> ERR...
        SETRANGE large 3000000 v -> 3000001
        MGET large large -> ERR that reads, writes or returns more than 4194304 bytes...
        MULTI -> OK",
        "k".repeat(1025),
        "v".repeat(64 << 10),
    );
    check(&mut redis, &script);
    let value = "v".repeat(100_000);
    let mut replies = (0..50).map(|_| redis.call(&["SET", "key", &value]).unwrap().to_string());
    assert!(replies.any(|reply| reply.starts_with("ERR a transaction holds up to 50000 commands")));
    check(&mut redis, "EXEC -> EXECABORT... \n GET key -> in line");
}

#[tokio::test]
async fn a_client_may_send_much_before_it_reads_but_not_without_end() {
    let (_cluster, address, metrics) = smallest_node().await;
    let (mut redis, value) = (RedisConnection::open(&address).unwrap(), vec![b'v'; 100_000]);
    redis.call(&[b"SET", b"key", &value[..]]).unwrap();
    redis.send_raw(&b"GET key\r\n".repeat(500)).unwrap();
    (0..500).for_each(|_| assert!(redis.receive().unwrap() == RedisReply::Bulk(value.clone())));

    let mut greedy = RedisConnection::open(&address).unwrap();
    let _ = greedy.send_raw(&b"GET key\r\n".repeat(500_000));
    let is_ended =
        async || (metric(&metrics, "atoll_redis_refusals_total").await.ok()? == 1.0).then_some(());
    until("the connection is ended", is_ended).await.unwrap();
    check(&mut redis, "STRLEN key -> 100000");
}

/// Neither the requests of the first nor the replies of the second fit a connection's memory.
#[tokio::test]
async fn a_hundred_thousand_commands_may_be_sent_before_the_first_reply_is_read() {
    const COMMANDS: usize = 100_000;
    let cluster = setup().start().await.unwrap();
    let address = cluster.settled().await.unwrap().nodes.remove(0).resp.unwrap();
    let (mut redis, value) = (RedisConnection::open(&address).unwrap(), vec![b'v'; 400]);
    let keys = Vec::from_iter((0..100).map(|number| format!("key-{number:036}").into_bytes()));
    let keys = || keys.iter().cycle().take(COMMANDS);

    keys().for_each(|key| redis.send(&[&b"SET"[..], key, &value]).unwrap());
    keys().for_each(|_| assert_eq!(redis.receive().unwrap().to_string(), "OK"));
    keys().for_each(|key| redis.send(&[&b"GET"[..], key]).unwrap());
    keys().for_each(|_| assert!(redis.receive().unwrap() == RedisReply::Bulk(value.clone())));
}

#[tokio::test]
async fn small_requests_with_large_replies_are_answered_within_the_memory() {
    const MIB: usize = 1 << 20;
    let (cluster, address, _) = smallest_node().await;
    let pid = cluster.settled().await.unwrap().nodes[0].pid;
    let mut redis = RedisConnection::open(&address).unwrap();
    redis.run(&format!("SETRANGE large {} v", MIB - 1)).unwrap();
    cluster.client().await.unwrap().put("huge", vec![0; 5 * MIB]).await.unwrap();
    let before = peak_memory_bytes(pid).unwrap();
    let length = |reply| if let RedisReply::Bulk(bytes) = reply { bytes.len() } else { 0 };

    let pipeline = ["SET a 1\r\nGET huge\r\n", &"GETEX large\r\n".repeat(100)].concat();
    redis.send_raw(pipeline.as_bytes()).unwrap();
    assert_eq!((0..102).map(|_| length(redis.receive().unwrap())).sum::<usize>(), 105 * MIB);
    redis
        .send_raw(
            ["MULTI\r\n", &"GET large\r\nDBSIZE\r\n".repeat(100), "EXEC\r\n"].concat().as_bytes(),
        )
        .unwrap();
    let last = (0..202).map(|_| redis.receive().unwrap()).last();
    assert!(last.unwrap().to_string().contains("reads, writes or returns more than"));
    assert!(peak_memory_bytes(pid).unwrap() - before < 64 * MIB as u64);
}

#[tokio::test]
async fn a_node_wants_its_password_says_when_it_is_not_ready_and_limits_connections() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    fails(
        process("node", folder.path(), "127.0.0.1:0").arg("--resp=:0"),
        "give --client-passwords",
    );
    fs::create_dir(folder.path().join("peers")).unwrap();
    fs::write(folder.path().join("password"), "word").unwrap();
    fs::write(folder.path().join("peers/password"), "another").unwrap();
    let start = |kind, more: &[&str]| {
        let process = process(kind, folder.path(), "127.0.0.1:0");
        let mut command = tokio::process::Command::new("prlimit");
        command.arg("--nofile=400").arg(process.get_program()).args(process.get_args()).args(more);
        command.current_dir(folder.path()).args(["--client-passwords=.", "--peer-passwords=peers"]);
        command.stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap()
    };
    let address = format!("127.0.0.1:{}", ports.first);
    let _node = start("node", &["--resp", &address]);
    let mut redis =
        until("it listens", async || RedisConnection::open(&address).ok()).await.unwrap();
    check(
        &mut redis,
        "GET key -> NOAUTH Authentication required.
        HELLO 3 -> NOAUTH...
        AUTH other -> WRONGPASS...
        AUTH nobody word -> WRONGPASS...
        AUTH word -> OK
        PING -> LOADING...
        SET key v -> LOADING...",
    );
    let _coordinator = start("coordinator", &[]);
    let is_ready = async || (redis.run("PING").unwrap().to_string() == "PONG").then_some(());
    until("the node is ready", is_ready).await.unwrap();
    check(
        &mut redis,
        "SET key v -> OK
        RESET -> RESET
        GET key -> NOAUTH...
        HELLO 3 AUTH default word -> [server, redis, version, 7.0.0, proto, 3...
        GET key -> v",
    );

    let mut others = Vec::from_iter((0..200).map(|_| RedisConnection::open(&address).unwrap()));
    assert_eq!(others[199].receive().unwrap().to_string(), "ERR max number of clients reached");
    others[198].send_raw(b"*1\r\n$20000\r\n").unwrap();
    assert!(others[198].receive().unwrap().to_string().ends_with("the limit is 16384 bytes"));
}
