//! Commands over the whole store: inside `MULTI`, and what a flush may delete.

use std::thread;

use atoll_client::Event;
use atoll_e2e::{PortBlock, RedisConnection, RedisReply, Setup, seeded_bytes, until};

use super::{check, connect_to_each};
use crate::by_hand::{process, spawn};
use crate::{setup, start};

const REFUSED: &str = "ERR gRPC or the CLI has written to this volume, or may have...";

/// Runs a transaction of commands that are separated by `;`, and returns the reply to its `EXEC`.
fn exec(redis: &mut RedisConnection, commands: &str) -> String {
    check(redis, "MULTI -> OK");
    commands.split("; ").for_each(|command| check(redis, &format!("{command} -> QUEUED")));
    redis.run("EXEC").unwrap().to_string()
}

fn fill(redis: &mut RedisConnection, prefix: &str, count: usize) {
    let pairs = (0..count).flat_map(|number| [format!("{prefix}{number}"), "v".into()]);
    let command = Vec::from_iter(["MSET".into()].into_iter().chain(pairs));
    assert_eq!(redis.call(&command).unwrap().to_string(), "OK");
}

#[tokio::test]
async fn a_command_over_the_whole_store_loses_no_update_of_its_transaction() {
    let (cluster, _) = start().await;
    let mut connections = connect_to_each(&cluster).await;
    for (command, times) in [("DBSIZE", 50), ("KEYS *", 10), ("SCAN 0", 10), ("FLUSHDB", 10)] {
        check(&mut connections[2], "SET n 0 -> OK");
        let increment = |redis: &mut RedisConnection| {
            check(redis, "WATCH n -> OK");
            let value: u64 = redis.run("GET n").unwrap().to_string().parse().unwrap();
            let reply = exec(redis, &format!("{command}; SET n {}", value + 1));
            assert!(reply == "nil" || reply.ends_with(", OK]"), "{reply}");
            reply != "nil"
        };
        thread::scope(|scope| {
            for redis in &mut connections[..2] {
                scope.spawn(move || (0..times).for_each(|_| while !increment(redis) {}));
            }
        });
        check(&mut connections[2], &format!("GET n -> {}", 2 * times));
    }
}

#[tokio::test]
async fn a_transaction_that_flushes_can_write_to_new_directories_of_any_owner() {
    let (cluster, _) = start().await;
    let mut redis = connect_to_each(&cluster).await.swap_remove(0);
    for round in 0..3 {
        let pairs = String::from_iter((0..12).map(|index| format!(" {round}-{index}/sub/k v")));
        assert_eq!(exec(&mut redis, &format!("FLUSHDB; MSET{pairs}; DBSIZE")), "[OK, OK, 12]");
    }
}

#[tokio::test]
async fn a_transaction_sees_the_store_as_its_own_commands_leave_it_and_no_half_of_another() {
    let (cluster, _) = start().await;
    let [mut one, mut other, mut third] = connect_to_each(&cluster).await.try_into().ok().unwrap();
    check(&mut one, "MSET a 1 d/b 2 kept 3 -> OK");
    assert_eq!(
        exec(
            &mut one,
            "DBSIZE; SET a 0; HSET d/c f v; DEL d/b; DBSIZE; KEYS d/*; SCAN 0 TYPE hash"
        ),
        "[3, OK, 1, 1, 3, [d/c], [0, [d/c]]]"
    );
    assert_eq!(
        exec(&mut one, "GET a; SET x 1; FLUSHDB; GET a; DBSIZE; INCR kept; SET e/f 1; DBSIZE"),
        "[0, OK, OK, nil, 0, 1, OK, 2]"
    );
    check(&mut other, "MGET a x d/c kept e/f -> [nil, nil, nil, 1, 1] \n DBSIZE -> 2");

    thread::scope(|scope| {
        let renamer = scope.spawn(|| {
            check(&mut one, "RENAME kept name0 -> OK");
            (0..30).for_each(|n| check(&mut one, &format!("RENAME name{n} name{} -> OK", n + 1)));
        });
        while !renamer.is_finished() {
            assert_eq!(exec(&mut third, "DBSIZE"), "[2]");
        }
    });

    fill(&mut one, "many", 600);
    let reply = exec(&mut one, &["SET early 1", &"; DBSIZE".repeat(100)].concat());
    assert!(reply.contains("more than 50000 keys"), "{reply}");
    check(&mut one, "EXISTS early -> 0");
}

#[tokio::test]
async fn a_flush_is_all_or_nothing_also_through_a_crash_and_frees_what_it_deletes() {
    let (mut cluster, client) = start().await;
    let mut connections = connect_to_each(&cluster).await;
    fill(&mut connections[0], "flat", 40);
    fill(&mut connections[0], "d/", 3);
    connections[0].call(&[&b"SET"[..], b"large", &seeded_bytes(1, 1 << 20)]).unwrap();
    let read_all = |connections: &mut [RedisConnection], value: &str| {
        for redis in connections {
            (0..40).for_each(|number| check(redis, &format!("GET flat{number} -> {value}")));
            check(redis, &format!("GET d/1 -> {value}"));
        }
    };
    read_all(&mut connections, "v");
    let mut watch = client.watch("d").await.unwrap();
    check(&mut connections[1], "FLUSHALL -> OK \n SET new 1 -> OK \n SETNX flat0 again -> 1");
    check(&mut connections[2], "GET flat0 -> again \n DEL flat0 flat1 large -> 1 \n DBSIZE -> 1");
    read_all(&mut connections, "nil");
    for _ in 0..3 {
        assert!(matches!(watch.next().await.unwrap(), Event::Delete { .. }));
    }
    check(&mut connections[0], "GET new -> 1");

    fill(&mut connections[0], "many", 6000);
    connections[0].send_raw(b"FLUSHALL\r\n").unwrap();
    let has_begun = async || {
        let left = connections[1].run("EXISTS many0 many1 many2 many3 many4 many5").unwrap();
        (left != RedisReply::Integer(6)).then_some(())
    };
    until("a key has gone", has_begun).await.unwrap();
    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();
    check(&mut connect_to_each(&cluster).await[0], "DBSIZE -> 0 \n GET many5999 -> nil");
}

#[tokio::test]
async fn a_flush_is_refused_once_grpc_has_written_unless_it_is_allowed() {
    let (mut cluster, client) = start().await;
    let mut connections = connect_to_each(&cluster).await;
    check(&mut connections[0], "SET cached 1 -> OK \n FLUSHDB -> OK \n SET cached 2 -> OK");
    client.put("docs/x", "hello").await.unwrap();
    for redis in &mut connections {
        check(redis, &format!("FLUSHDB -> {REFUSED}"));
        assert!(exec(redis, "SET cached 3; FLUSHALL").contains("--allow-flush"));
        check(redis, "MGET docs/x cached -> [hello, 2]");
    }

    cluster.setup.allow_flush = true;
    cluster.restart().await.unwrap();
    let (client, mut redis) = (cluster.client().await.unwrap(), connect_to_each(&cluster).await);
    client.link("alias", "docs/x").await.unwrap();
    client.set_attributes("docs").read_only(true).await.unwrap();
    check(&mut redis[0], "FLUSHDB -> ERR the directory `docs/` is read-only \n DBSIZE -> 3");
    client.set_attributes("docs").read_only(false).await.unwrap();
    assert_eq!(exec(&mut redis[0], "GET alias; FLUSHDB; SET alias own"), "[hello, OK, OK]");
    check(&mut redis[1], "MGET alias docs/x cached -> [own, nil, nil]");
}

#[tokio::test]
async fn a_flush_is_refused_on_a_volume_that_does_not_say_who_has_written() {
    let cluster = Setup { nodes: 1, s3_endpoint: None, ..setup() }.start().await.unwrap();
    std::fs::remove_file(cluster.dir().join("volume/writers")).unwrap();
    check(&mut connect_to_each(&cluster).await[0], &format!("FLUSHALL -> {REFUSED}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_makes_room_on_a_full_volume() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    let (address, mut node) =
        (format!("127.0.0.1:{}", ports.first), process("node", folder.path(), "127.0.0.1:0"));
    node.args(["--size-limit=8Mi", "--resp", &address]);
    let _processes = [spawn(process("coordinator", folder.path(), "127.0.0.1:0")), spawn(node)];
    let mut redis =
        until("it listens", async || RedisConnection::open(&address).ok()).await.unwrap();
    let set = |redis: &mut RedisConnection, number: u64| {
        let (key, value) = (number.to_string(), seeded_bytes(number, 32 << 10));
        redis.call(&[b"SET", key.as_bytes(), &value]).unwrap().to_string()
    };
    until("it is ready", async || (set(&mut redis, 0) == "OK").then_some(())).await.unwrap();
    let count = (0..1000).find(|number| set(&mut redis, *number).starts_with("OOM")).unwrap();

    check(&mut redis, "FLUSHALL -> OK \n DBSIZE -> 0");
    for number in 1000..1000 + count * 3 / 4 {
        let is_stored = async || (set(&mut redis, number) == "OK").then_some(());
        until("there is room again", is_stored).await.unwrap();
    }
}

#[tokio::test]
async fn watch_sees_a_key_that_has_come_and_gone() {
    let cluster = Setup { nodes: 2, remote_nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let mut other = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    // One owner, several, no write, and no command with a key.
    for commands in ["SET key 1; DEL key", "MSET a 1 b 1 c 1 d 1 e 1 f 1", "GET a", "PING"] {
        for redis in &mut connect_to_each(&cluster).await {
            check(redis, "WATCH key -> OK");
            check(&mut other, "SET key 1 -> OK \n DEL key -> 1");
            assert_eq!(exec(redis, commands), "nil");

            check(redis, "WATCH key -> OK");
            client.put("key", "v").await.unwrap();
            client.delete("key").await.unwrap();
            assert_eq!(exec(redis, commands), "nil");

            until("the deleted key shows", async || {
                (redis.run("EXISTS key").unwrap() == RedisReply::Integer(0)).then_some(())
            })
            .await
            .unwrap();
            check(redis, "WATCH key -> OK");
            check(&mut other, "SET unwatched 1 -> OK \n DEL key -> 0");
            assert!(exec(redis, commands).starts_with('['));
        }
    }
}
