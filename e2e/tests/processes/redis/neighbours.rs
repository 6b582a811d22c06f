//! What one client can do to others: nothing that costs a node its lease or its memory limit, or
//! another client its request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use atoll_client::NodeStatus;
use atoll_e2e::{
    Cluster, RedisConnection, RedisReply, Setup, code_bytes, metric, peak_memory_bytes,
    seeded_bytes, until,
};

use super::check;
use crate::setup;

const MIB: usize = 1 << 20;

async fn one_node(memory: &str) -> (Cluster, NodeStatus, String) {
    let cluster = Setup { nodes: 1, memory: memory.into(), ..setup() }.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    let address = node.resp.clone().unwrap();
    (cluster, node, address)
}

/// The reply to `EXEC`.
fn exec(redis: &mut RedisConnection, lines: &str, times: usize) -> String {
    redis.send_raw(format!("MULTI\r\n{}EXEC\r\n", lines.repeat(times)).as_bytes()).unwrap();
    (0..=times * lines.lines().count()).for_each(|_| _ = redis.receive().unwrap());
    redis.receive().unwrap().to_string()
}

#[tokio::test]
async fn costly_commands_are_answered_or_refused_whole_and_evict_no_node() {
    // A silent node is evicted only while another is heard.
    let cluster = Setup { nodes: 2, memory: "256Mi".into(), ..setup() }.start().await.unwrap();
    let pids =
        async || Vec::from_iter(cluster.settled().await.unwrap().nodes.iter().map(|n| n.pid));
    let pids_before = pids().await;
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    let keys = (0..200).flat_map(|number| [format!("{number:a>1000}"), "v".into()]);
    redis.call(&Vec::from_iter(["MSET".into()].into_iter().chain(keys))).unwrap();
    let fields = (0..5000).flat_map(|number| [number.to_string(), "v".into()]);
    redis.call(&Vec::from_iter(["HSET".into(), "hash".into()].into_iter().chain(fields))).unwrap();

    let class = format!("*[{}]", "b".repeat(MIB));
    let script = format!(
        "KEYS {class} -> []
        SCAN 0 COUNT 1000 MATCH {class} -> [0, []]
        HSCAN hash 0 MATCH {class} -> [0, []]
        KEYS {} -> ERR a pattern may have up to 1024 characters...
        CONFIG GET {class} -> ERR ask for up to...",
        "?".repeat(1025)
    );
    check(&mut redis, &script);

    let grown = exec(&mut redis, "SETRANGE k 16000000 x\r\n", 3000);
    assert!(grown.starts_with("[16000001, 16000001"), "{grown:.100}");
    for lines in [
        "SETRANGE other 16000000 x\r\nDEL other\r\n",
        "COPY hash other REPLACE\r\n",
        "HRANDFIELD hash\r\n",
        "HSCAN hash 0 MATCH none\r\n",
        "INCRBYFLOAT other 1e4900\r\n",
    ] {
        let refusal = exec(&mut redis, lines, 3000);
        assert!(refusal.contains("too much work"), "{lines}: {refusal:.100}");
    }
    check(&mut redis, "EXISTS other -> 0");
    assert_eq!(pids().await, pids_before);
}

#[tokio::test]
async fn a_pass_through_the_store_ends_with_its_client() {
    let (_cluster, node, address) = one_node("256Mi").await;
    let mut redis = RedisConnection::open(&address).unwrap();
    let pairs = (0..5000).flat_map(|number| [number.to_string(), "v".into()]);
    redis.call(&Vec::from_iter(["MSET".into()].into_iter().chain(pairs))).unwrap();
    // Far more than any machine could count before the test gives up.
    for _ in 0..20 {
        let mut client = TcpStream::connect(&address).unwrap();
        client.write_all(&b"DBSIZE\r\n".repeat(2000)).unwrap();
    }
    check(&mut redis, "DBSIZE -> 5000");
    let connections = async || metric(&node.metrics, "atoll_redis_connections").await.unwrap();
    until("only one is left", async || (connections().await == 1.0).then_some(())).await.unwrap();

    // One that has only closed its own side still has its writes made, and gets its replies.
    let (mut client, mut replies) = (TcpStream::connect(&address).unwrap(), String::new());
    client.write_all(b"SET last v\r\nGET last\r\n").unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    client.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n$1\r\nv\r\n");
}

#[tokio::test]
async fn a_stalled_connection_pays_and_no_other() {
    let (_cluster, node, address) = one_node("64Mi").await;
    let (mut redis, value) = (RedisConnection::open(&address).unwrap(), seeded_bytes(1, 4 * MIB));
    let mut round_trip = || {
        assert_eq!(redis.call(&[&b"SET"[..], b"large", &value]).unwrap().to_string(), "OK");
        assert!(redis.run("GET large").unwrap() == RedisReply::Bulk(value.clone()));
    };
    let stall = |count, bytes: &[u8]| {
        Vec::from_iter((0..count).map(|_| {
            let mut client = TcpStream::connect(&address).unwrap();
            let _ = client.write_all(bytes);
            client
        }))
    };
    let refusals = async || metric(&node.metrics, "atoll_redis_refusals_total").await.unwrap();
    round_trip();

    // These hold nothing that others need, and so may stay.
    let header = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4000000\r\n";
    let _headers = stall(20, header);
    let mut not_reading = stall(12, &b"GET large\r\n".repeat(4));
    round_trip();
    assert_eq!(refusals().await, 0.0);
    let reply = [b"$4194304\r\n", &value[..], b"\r\n"].concat();
    let mut resumed = vec![0; 4 * reply.len()];
    not_reading.swap_remove(0).read_exact(&mut resumed).unwrap();
    assert!(resumed == reply.repeat(4));
    drop(not_reading);

    let _half_sent = stall(2, &[&header[..], &vec![0; MIB]].concat());
    let _not_reading = stall(2, &b"GETRANGE large 0 3999999\r\n".repeat(4));
    let have_paid = async || {
        round_trip();
        (refusals().await >= 2.0).then_some(())
    };
    until("the stalled are ended", have_paid).await.unwrap();
}

async fn check_large_values_fit(memory_bytes: usize, value_bytes: usize, rounds: usize) {
    let (_cluster, node, address) = one_node(&format!("{}Mi", memory_bytes / MIB)).await;
    let value = seeded_bytes(1, value_bytes);
    thread::scope(|scope| {
        for client in 0..20 {
            let (mut redis, value) = (RedisConnection::open(&address).unwrap(), &value);
            scope.spawn(move || {
                for round in 0..rounds {
                    let key = format!("{client}-{round}");
                    let reply = redis.call(&[b"SET", key.as_bytes(), &value[..]]).unwrap();
                    assert_eq!(reply.to_string(), "OK");
                    let reply = redis.call(&["GET", key.as_str()]).unwrap();
                    assert!(matches!(reply, RedisReply::Bulk(bytes) if bytes == *value));
                }
            });
        }
    });
    // The code counts as all that the budget keeps for the program, whichever build this is.
    let data_bytes = peak_memory_bytes(node.pid).unwrap() - code_bytes(node.pid).unwrap();
    let ratio = (data_bytes as usize + 24 * MIB) as f64 / memory_bytes as f64;
    println!("the peak is {ratio:.2} times the memory");
    assert!(ratio <= 1.2, "the peak is {ratio:.2} times the memory");
}

#[tokio::test]
async fn many_clients_with_the_largest_values_stay_within_the_memory() {
    check_large_values_fit(64 * MIB, 38 * MIB / 10, 3).await;
}

mod long {
    use super::*;

    #[tokio::test]
    #[ignore = "long"]
    async fn many_clients_keep_writing_the_largest_values_within_the_memory() {
        check_large_values_fit(64 * MIB, 38 * MIB / 10, 10).await;
        check_large_values_fit(256 * MIB, 15 * MIB, 2).await;
    }
}
