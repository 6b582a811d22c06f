//! Redis's own tools and its common libraries, unchanged, against three nodes.

use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use atoll_e2e::{Cluster, RedisConnection, RedisReply};

use crate::{setup, succeeds};

/// Some of these clients try again without end.
const TIMEOUT_SECONDS: &str = "120";

/// A cluster, and the Redis addresses of its front door and then of each node.
async fn start() -> (Cluster, Vec<String>) {
    let cluster = setup().start().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let mut addresses = vec![cluster.redis_endpoint()];
    addresses.extend(nodes.into_iter().map(|node| node.resp.unwrap()));
    (cluster, addresses)
}

fn program(path: impl AsRef<Path>) -> Command {
    let mut command = Command::new("timeout");
    command.arg(TIMEOUT_SECONDS).arg(path.as_ref());
    command
}

fn tool(name: &str, address: &str, args: &str) -> Command {
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut command = program(name);
    command.args(["-h", host, "-p", port]).args(args.split_whitespace());
    command
}

fn installed(path: &str) -> PathBuf {
    let clients = std::env::var_os("ATOLL_TEST_REDIS_CLIENTS").expect("run by e2e/redis/test");
    Path::new(&clients).join(path)
}

async fn check_script(interpreter: impl AsRef<Path>, script: &str) {
    let (_cluster, addresses) = start().await;
    let mut command = program(interpreter);
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("redis").join(script));
    command.args(addresses.iter().map(|address| format!("redis://{address}")));
    succeeds(command.env("NODE_PATH", installed("node_modules")));
}

fn input(text: &str) -> fs::File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    file.rewind().unwrap();
    file
}

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn redis_cli_works() {
    let (_cluster, addresses) = start().await;
    let cli = |on: usize, args| tool("redis-cli", &addresses[on], args);
    for (on, args, expected) in [
        (0, "PING", "PONG\n"),
        (1, "SET greeting hello EX 1000", "OK\n"),
        (2, "GET greeting", "hello\n"),
        (3, "--no-raw GET nothing", "(nil)\n"),
        (0, "HSET user name Ada", "1\n"),
        (1, "--no-raw HGETALL user", "1) \"name\"\n2) \"Ada\"\n"),
        (2, "-3 --no-raw HGETALL user", "1# \"name\" => \"Ada\"\n"),
        (3, "-r 3 INCR visits", "1\n2\n3\n"),
        (0, "--no-raw INCR greeting", "(error) ERR value is not an integer or out of range\n"),
    ] {
        assert_eq!(succeeds(&mut cli(on, args)), expected, "{args}");
    }
    assert!(succeeds(&mut cli(1, "-3 INFO server")).contains("redis_version:7."));

    let transaction = input("MULTI\nINCR visits\nGET greeting\nEXEC\n");
    assert_eq!(succeeds(cli(2, "").stdin(transaction)), "OK\nQUEUED\nQUEUED\n4\nhello\n");

    let keys = Vec::from_iter((0..300).map(|number| format!("piped:{number:03}")));
    let inline = String::from_iter(keys.iter().map(|key| format!("SET {key} \"a b\"\r\n")));
    let report = succeeds(cli(0, "--pipe").stdin(input(&inline)));
    assert!(report.contains("errors: 0, replies: 300"), "{report}");
    assert_eq!(succeeds(&mut cli(1, "GET piped:299")), "a b\n");

    let scanned = succeeds(&mut cli(3, "--scan --pattern piped:*"));
    let mut scanned = Vec::from_iter(scanned.lines());
    scanned.sort();
    scanned.dedup();
    assert_eq!(scanned, keys);
}

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn redis_benchmark_works() {
    /// Whole pipelines, since it would send the last in full.
    const REQUESTS: i64 = 160;
    const TESTS: [&str; 7] =
        ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "HSET", "MSET (10 keys)"];
    let (_cluster, addresses) = start().await;
    let mut connection = RedisConnection::open(&addresses[0]).unwrap();
    for (address, options) in addresses.iter().zip(["", "-P 8", "-r 100", "-P 8 -r 100"]) {
        connection.run("FLUSHALL").unwrap();
        let args =
            format!("-t ping,set,get,incr,hset,mset -c 5 -d 20 -n {REQUESTS} --csv {options}");
        let output = tool("redis-benchmark", address, &args).output().unwrap();
        // It only warns if it cannot read the server's configuration.
        assert!(output.status.success() && output.stderr.is_empty(), "{args}: {output:?}");
        let report = String::from_utf8(output.stdout).unwrap();
        let tests = report.lines().skip(1).filter_map(|line| line.split('"').nth(1));
        assert_eq!(Vec::from_iter(tests), TESTS, "{args}");

        let counters = values(&mut connection, "counter:*");
        let sum: i64 = counters.iter().map(|count| count.to_string().parse::<i64>().unwrap()).sum();
        assert_eq!(sum, REQUESTS, "{args}");
        let strings = values(&mut connection, "key:*");
        assert_eq!(strings.len() > 1, options.contains("-r"), "{args}");
        assert!(strings.iter().all(|value| value.to_string().len() == 20), "{args}: {strings:?}");
        assert_eq!(connection.run("TYPE myhash").unwrap().to_string(), "hash", "{args}");
    }
}

fn values(connection: &mut RedisConnection, pattern: &str) -> Vec<RedisReply> {
    let keys = connection.call(&["KEYS", pattern]).unwrap();
    let RedisReply::Array(keys) = keys else { panic!("{keys:?}") };
    keys.iter().map(|key| connection.run(&format!("GET {key}")).unwrap()).collect()
}

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn redis_py_works() {
    check_script(installed("venv/bin/python"), "redis_py.py").await;
}

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn djangos_cache_works() {
    check_script(installed("venv/bin/python"), "django_cache.py").await;
}

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn node_redis_works() {
    check_script("node", "node_redis.cjs").await;
}
