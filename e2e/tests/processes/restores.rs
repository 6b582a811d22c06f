//! What a restore gives out, what it takes, and the places that it and a backup accept.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use atoll_client::{Client, Error, Version};
use atoll_e2e::{Cluster, RedisConnection, RedisReply, S3Proxy, Setup, Weather, seeded_bytes};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::{fails, setup, succeeds};

fn small() -> Setup {
    Setup { nodes: 1, ..setup() }
}

fn backup(cluster: &Cluster) -> Command {
    let mut command = cluster.command();
    command.arg("backup").args(cluster.place("backup"));
    command
}

fn restore(from: &Cluster, to: &Cluster) -> Command {
    let mut command = from.command();
    command.arg("restore").arg(&from.place("backup")[0]).args(to.place("volume"));
    command
}

async fn restored(from: &Cluster) -> Cluster {
    let mut new = small().prepare().unwrap();
    succeeds(&mut restore(from, &new));
    new.start().await.unwrap();
    new
}

/// Writes twice and takes a lock. Returns the versions and the token.
async fn numbers(client: &Client) -> Vec<u64> {
    let first = client.put("key", "first").await.unwrap();
    let second = client.put("key", "second").await.unwrap();
    vec![first.0, second.0, client.locker().lock("key").await.unwrap().token()]
}

#[tokio::test]
async fn no_version_or_token_comes_twice_however_often_a_backup_is_restored() {
    let cluster = small().start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("key", "backed up").await.unwrap();
    succeeds(&mut backup(&cluster));
    let mut given = numbers(&client).await;

    for _ in 0..2 {
        let new = restored(&cluster).await;
        let client = new.client().await.unwrap();
        let numbers = numbers(&client).await;
        for stale in &given {
            let refusal = client.put("key", "stale").if_version(Version(*stale)).await.unwrap_err();
            assert!(matches!(refusal, Error::Conflict { .. }), "{refusal}");
        }
        given.extend(numbers);
        assert!(given.is_sorted_by(|a, b| a < b), "{given:?}");
    }
}

#[tokio::test]
async fn a_restored_volume_can_be_flushed_only_if_grpc_had_not_written() {
    for has_grpc_written in [false, true] {
        let cluster = small().start().await.unwrap();
        RedisConnection::open(&cluster.redis_endpoint()).unwrap().run("SET cached 1").unwrap();
        if has_grpc_written {
            cluster.client().await.unwrap().put("docs/x", "hello").await.unwrap();
        }
        succeeds(&mut backup(&cluster));
        let new = restored(&cluster).await;
        let reply = RedisConnection::open(&new.redis_endpoint()).unwrap().run("FLUSHALL").unwrap();
        assert_eq!(matches!(reply, RedisReply::Error(_)), has_grpc_written, "{reply:?}");
        let cached = new.client().await.unwrap().get("cached").await.unwrap();
        assert_eq!(cached.is_some(), has_grpc_written);
    }
}

/// A proxy before the S3 server of `e2e/s3/run`, if there is one.
async fn proxy() -> Option<S3Proxy> {
    let server = setup().s3_endpoint?;
    Some(S3Proxy::start(Ipv4Addr::LOCALHOST.into(), &server, 0).await.unwrap())
}

/// Runs a command that must succeed, while the proxy refuses all calls for a second at a time.
async fn succeeds_through_bursts(proxy: &S3Proxy, mut command: Command) {
    let bursts = async {
        for status in [503, 429, 503] {
            let mut calls = 0;
            while calls < 12 {
                sleep(Duration::from_millis(1)).await;
                calls += proxy.take_requests().values().sum::<u64>();
            }
            proxy.set(None, Weather { refusal: Some(status), ..Weather::default() });
            sleep(Duration::from_secs(1)).await;
            proxy.take_requests();
            proxy.set(None, Weather { delay: Duration::from_millis(5), ..Weather::default() });
        }
    };
    let mut run = spawn_blocking(move || succeeds(&mut command));
    tokio::select! {
        result = &mut run => panic!("it has ended before the last burst: {result:?}"),
        () = bursts => drop(run.await.unwrap()),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_s3_a_backup_and_a_restore_go_on_through_bursts_of_refusals() {
    let Some(proxy) = proxy().await else { return };
    let (mut cluster, large) = (small().start().await.unwrap(), seeded_bytes(1, 16 << 20));
    cluster.client().await.unwrap().put("large", large.clone()).await.unwrap();
    // Only the commands go through the proxy.
    let direct = cluster.setup.s3_endpoint.replace(proxy.endpoint());
    succeeds_through_bursts(&proxy, backup(&cluster)).await;
    let mut new = cluster.setup.clone().prepare().unwrap();
    succeeds_through_bursts(&proxy, restore(&cluster, &new)).await;

    new.setup.s3_endpoint = direct;
    new.start().await.unwrap();
    assert!(new.client().await.unwrap().get("large").await.unwrap().unwrap().value == large);
}

/// Makes the empty object that S3's console shows as a folder.
fn make_folder(server: &str, place: &str) {
    let variable = |name| std::env::var(name).unwrap();
    let user = format!("{}:{}", variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"));
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--fail", "--noproxy", "*", "--request", "PUT", "--data", ""]);
    curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &user]);
    curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
    succeeds(curl.arg(format!("{server}/{}/", place.strip_prefix("s3://").unwrap())));
}

#[tokio::test(flavor = "multi_thread")]
async fn on_s3_a_folder_from_the_console_is_empty_and_a_backup_that_is_not_listed_is_not() {
    let Some(proxy) = proxy().await else { return };
    let (mut cluster, new) = (small().start().await.unwrap(), small().prepare().unwrap());
    let server = cluster.setup.s3_endpoint.replace(proxy.endpoint()).unwrap();
    make_folder(&server, &cluster.place("backup")[0]);
    make_folder(&server, &new.place("volume")[0]);
    succeeds(&mut backup(&cluster));
    succeeds(&mut restore(&cluster, &new));

    proxy.set(None, Weather { unlisted_rate: 1.0, ..Weather::default() });
    fails(&mut backup(&cluster), "it holds data");
}

mod long {
    use atoll_e2e::peak_memory_bytes;

    use super::*;

    #[tokio::test]
    #[ignore = "long"]
    async fn a_restore_of_many_small_keys_takes_little_memory() {
        let cluster = small().start().await.unwrap();
        let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
        for command in 0..400 {
            let pair = |key| [format!("{{{}}}{command}-{key}", command % 4), "v".repeat(30)];
            let args = ["MSET".to_string()].into_iter().chain((0..1000).flat_map(pair));
            assert!(matches!(redis.call(&Vec::from_iter(args)).unwrap(), RedisReply::Status(_)));
        }
        succeeds(&mut backup(&cluster));

        let new = small().prepare().unwrap();
        let (mut restore, mut peak_bytes) = (restore(&cluster, &new).spawn().unwrap(), 0);
        while restore.try_wait().unwrap().is_none() {
            peak_bytes = peak_memory_bytes(restore.id()).unwrap_or(peak_bytes);
            sleep(Duration::from_millis(10)).await;
        }
        println!("its peak was {} MiB", peak_bytes >> 20);
        assert!(restore.wait().unwrap().success() && peak_bytes < 110 << 20);
    }
}
