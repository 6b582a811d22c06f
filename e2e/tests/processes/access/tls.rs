//! Certificates: which are trusted, how they are replaced, and how a cluster comes to have one.

use atoll_api::internal::InspectRequest;
use atoll_api::internal::process_client::ProcessClient;
use atoll_e2e::{seeded_bytes, signal};
use nix::sys::signal::Signal::SIGTERM;

use super::*;
use crate::by_hand::process;
use crate::{fails, succeeds};

#[tokio::test]
async fn the_cli_says_what_is_wrong_with_its_tls() {
    let cluster = Guarded::start().await;
    cluster.write("other.crt", &Authority::new("other").unwrap().pem());
    let status = |flags: &[&str]| {
        let mut command = std::process::Command::new(ATOLL);
        command.current_dir(&cluster.folder).env("ATOLL_PASSWORD", CLIENT_WORD);
        command.args(["status", "--endpoint", &cluster.grpc(HOME)]).args(flags);
        command
    };
    succeeds(&mut status(&["--ca-file=tls/ca.crt"]));
    fails(&mut status(&[]), "the cluster needs TLS; give --ca-file");
    fails(&mut status(&["--ca-file=other.crt"]), "UnknownIssuer; check --ca-file");
    fails(&mut status(&["--ca-file=tls/tls.key"]), "holds no certificate");
    fails(&mut status(&["--ca-file=tls/ca.crt", "--server-name=else.test"]), "not valid for name");

    let client = || atoll_client::Client::builder(cluster.grpc(HOME)).password(CLIENT_WORD);
    assert!(matches!(client().connect().await, Err(atoll_client::Error::NeedsTls(_))));
    let distrustful = client().authority(Authority::new("other").unwrap().pem()).connect().await;
    assert!(matches!(distrustful, Err(atoll_client::Error::Handshake(_))));
}

#[test]
fn a_process_refuses_a_certificate_that_its_peers_would() {
    let cluster = Guarded::prepare();
    let other = Authority::new("other").unwrap();
    other.issue(&cluster.path("other"), &["*.test", "127.0.0.1"]).unwrap();
    let refuses = |folder, expected| {
        fails(
            process("node", cluster.folder.path(), "127.0.0.1:0").args(["--tls", folder]),
            expected,
        )
    };
    refuses("other", "needs a DNS name that is no wildcard");
    fs::copy(cluster.path("other/tls.key"), cluster.path("tls/tls.key")).unwrap();
    refuses("tls", "tls.key is not the key of tls.crt");
    cluster.write("tls/ca.crt", &other.pem());
    refuses("tls", "by ca.crt, tls.crt is not valid for a server");
    cluster.write("tls/tls.crt", &other.pem());
    refuses("tls", "tls.crt is an authority's");
}

#[tokio::test]
async fn a_node_that_the_coordinator_refuses_says_why() {
    let mut cluster = Guarded::prepare();
    cluster.spawn(COORDINATOR, &["--tls=tls"]);
    cluster.spawn(HOME, &[]);
    let is_logged = async || {
        let names_it =
            |line: &str| line.contains("no report reaches") && line.contains("needs TLS");
        cluster.log().lines().any(names_it).then_some(())
    };
    until("the node has logged the cause", is_logged).await.unwrap();
}

#[tokio::test]
async fn another_certificate_of_the_same_authority_makes_no_peer() {
    let cluster = Guarded::start().await;
    // With this third name, the other accepts the cluster, and goes on to show its own.
    cluster.authority.issue(&cluster.path("tls"), &[NAMES[0], NAMES[1], "else.test"]).unwrap();
    cluster.authority.issue(&cluster.path("else"), &["else.test"]).unwrap();
    let inspect = async |certificate| {
        let request = login(None, PEER_WORD).request(InspectRequest::default());
        ProcessClient::new(cluster.channel(HOME, Some(certificate))).inspect(request).await
    };
    let refusal =
        async || inspect("else").await.err().filter(|e| e.code() == tonic::Code::Unauthenticated);
    let refusal = until("the node has its new certificate", refusal).await.unwrap();
    assert!(refusal.message().contains("needs the certificate"), "{refusal}");
    inspect("tls").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_authority_takes_over_with_no_restart_and_no_failed_request() {
    let mut cluster = Guarded::start().await;
    let (client, mut redis) = (cluster.admin().await, cluster.redis(HOME).await);
    redis.run("AUTH client-word").unwrap();
    let second = Authority::new("second").unwrap();
    second.issue(&cluster.path("tls"), &NAMES).unwrap();
    cluster.authority = second;
    let mut count = 0;
    let has_changed = async || {
        count += 1;
        client.put(format!("key-{count}"), "value").await.unwrap();
        assert_eq!(redis.run("INCR count").unwrap().to_string(), count.to_string());
        for process in [HOME, SECOND, FAR] {
            cluster.builder(process).connect().await.ok()?;
        }
        Some(())
    };
    until("every node shows the new certificate", has_changed).await.unwrap();

    // A newcomer knows only the new authority.
    cluster.spawn(4, &["--tls=tls"]);
    cluster.until_ready(4, || cluster.builder(HOME)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn large_pipelines_cross_tls_whole() {
    let cluster = Guarded::start().await;
    let (mut redis, value) = (cluster.redis(HOME).await, seeded_bytes(1, 3 << 20));
    redis.run("AUTH client-word").unwrap();
    redis.call(&[&b"SET"[..], b"large", &value]).unwrap();
    for _ in 0..20 {
        redis.send(&["GET", "large"]).unwrap();
        redis.send(&["PING"]).unwrap();
    }
    for _ in 0..20 {
        assert!(redis.receive().unwrap() == atoll_e2e::RedisReply::Bulk(value.clone()));
        assert_eq!(redis.receive().unwrap().to_string(), "PONG");
    }
}

#[tokio::test]
async fn a_running_cluster_turns_tls_on_one_process_at_a_time() {
    let mut cluster = Guarded::prepare();
    for process in [HOME, SECOND, COORDINATOR] {
        cluster.spawn(process, &[]);
    }
    let endpoint = cluster.grpc(HOME);
    let plain = || Client::builder(&endpoint).password(CLIENT_WORD);
    cluster.until_ready(2, plain).await;
    let mut client = plain().connect().await.unwrap();
    for (round, flags) in
        [&["--tls=tls", "--allow-plaintext"][..], &["--tls=tls"]].iter().enumerate()
    {
        for _ in 0..3 {
            let (process, mut child) = cluster.processes.remove(0);
            signal(child.id().unwrap(), SIGTERM).unwrap();
            child.wait().await.unwrap();
            cluster.spawn(process, flags);
            cluster
                .until_ready(2, || if round == 0 { plain() } else { cluster.builder(HOME) })
                .await;
            client.put(format!("{round}/{process}"), "value").await.unwrap();
        }
        client = cluster.admin().await;
    }
    assert_eq!(client.list("").recursive(true).page(None).await.unwrap().objects.len(), 6);
    assert!(plain().connect().await.is_err());
}

#[tokio::test]
async fn a_node_shows_when_its_certificate_expires() {
    /// The start of the year 2100.
    const EXPIRY: u64 = 4_102_444_800;
    let mut cluster = Guarded::prepare();
    let expiry = std::time::UNIX_EPOCH + Duration::from_secs(EXPIRY);
    cluster.authority.issue_until(&cluster.path("tls"), &NAMES, expiry).unwrap();
    cluster.spawn(COORDINATOR, &["--tls=tls"]);
    cluster.spawn(HOME, &["--tls=tls"]);
    cluster.until_ready(1, || cluster.builder(HOME)).await;
    let node = cluster.admin().await.status().await.unwrap().nodes.remove(0);
    let shown =
        atoll_e2e::metric(&node.metrics, "atoll_certificate_expiry_timestamp_seconds").await;
    assert_eq!(shown.unwrap(), EXPIRY as f64);
}
