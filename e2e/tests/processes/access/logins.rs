//! Passwords that are replaced, guessed, never given, or saved by another system.

use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::{StatRequest, WatchRequest};
use tokio::time::Instant;
use tonic::Code;

use super::*;
use crate::redis::check;

/// One node and a coordinator.
async fn start(mut cluster: Guarded) -> Guarded {
    for process in [COORDINATOR, HOME] {
        cluster.spawn(process, &["--tls=tls"]);
    }
    cluster.until_ready(1, || cluster.builder(HOME)).await;
    cluster
}

async fn stat(channel: &Channel, login: &Login) -> Code {
    let request = login.request(StatRequest { key: "app/none".into(), ..Default::default() });
    ObjectsClient::new(channel.clone()).stat(request).await.unwrap_err().code()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_password_ends_what_it_has_admitted_and_nothing_else() {
    let cluster = Guarded::prepare();
    cluster.write("clients/alternate", "kept");
    cluster.write("users/app", "password: leaked\nalternate: kept\nwrite: [app]");
    let cluster = start(cluster).await;
    let mut objects = ObjectsClient::new(cluster.channel(HOME, None));
    let mut open = async |user, password| {
        let request = WatchRequest { directory: "app".into(), ..Default::default() };
        let watch = objects.watch(login(Some(user), password).request(request)).await;
        let (mut watch, mut redis) = (watch.unwrap().into_inner(), cluster.redis(HOME).await);
        assert!(watch.message().await.unwrap().unwrap().ready);
        check(&mut redis, &format!("AUTH {user} {password} -> OK"));
        (watch, redis)
    };
    let leaked = [open("default", CLIENT_WORD).await, open("app", "leaked").await];
    let kept = [open("default", "kept").await, open("app", "kept").await];

    cluster.write("clients/password", "kept");
    cluster.write("users/app", "password: kept\nwrite: [app]");
    for (mut watch, mut redis) in leaked {
        assert!(redis.receive().unwrap().to_string().ends_with("has been replaced"));
        assert!(redis.run("FLUSHALL").is_err());
        assert!(watch.message().await.unwrap_err().message().ends_with("has been replaced"));
    }
    for (mut watch, mut redis) in kept {
        check(&mut redis, "SET app/key value -> OK");
        assert!(!watch.message().await.unwrap().unwrap().changes.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn guesses_are_slowed_and_a_stranger_gets_no_memory_and_little_time() {
    let cluster = start(Guarded::prepare()).await;
    let (mut silent, mut greedy) = (cluster.redis(HOME).await, cluster.redis(HOME).await);
    let (known, right) = (cluster.channel(HOME, None), login(None, CLIENT_WORD));
    assert_eq!(stat(&known, &right).await, Code::NotFound);

    // Ten are free, and each further one takes a tenth of a second, over any port and connection.
    let (began, guessing) = (Instant::now(), cluster.channel(HOME, None));
    for number in 0..15 {
        check(&mut cluster.redis(HOME).await, &format!("AUTH redis-{number} -> WRONGPASS..."));
        let guess = login(None, &format!("grpc-{number}"));
        assert_eq!(stat(&guessing, &guess).await, Code::Unauthenticated);
        assert_eq!(stat(&known, &right).await, Code::NotFound);
    }
    assert!(began.elapsed() >= Duration::from_millis(1800));
    check(&mut cluster.redis(HOME).await, "AUTH client-word -> OK");

    // Short of the 1 MiB of requests that a known client may send before it reads.
    let _ = greedy.send_raw(&b"HELLO\n".repeat(150_000));
    assert!(silent.receive().unwrap().to_string().starts_with("NOAUTH no password has come"));
    assert!(silent.receive().is_err());
    assert!((0..150_000).any(|_| greedy.receive().is_err()));
}

#[tokio::test(flavor = "multi_thread")]
async fn files_are_taken_as_people_save_them_and_each_bad_one_is_named() {
    let cluster = Guarded::prepare();
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    cluster.write("clients/password", "\u{feff}client-word\r\n");
    fs::write(cluster.path("peers/password"), utf16("\u{feff}peer-word\r\n")).unwrap();
    cluster.write("users/app", "password: app-word\nalternate:\nread:\nwrite: [app]\n");
    let file = "\u{feff}password: wide-word\r\nwrite:\r\nread: [app]\r\n";
    fs::write(cluster.path("users/wide"), utf16(file)).unwrap();
    // An empty entry must not be taken for '', which is the whole store.
    (0..11)
        .for_each(|n| cluster.write(&format!("users/bad-{n}"), "password: bad-word\nread:\n-\n"));
    let cluster = start(cluster).await;

    let script = "AUTH app app-word -> OK
        SET app/key value -> OK
        AUTH wide wide-word -> OK
        GET app/key -> value
        AUTH bad-0 bad-word -> WRONGPASS...";
    check(&mut cluster.redis(HOME).await, script);
    let are_named = |log: String| (0..11).all(|n| log.contains(&format!("users/bad-{n}: line")));
    until("each is named", async || are_named(cluster.log()).then_some(())).await.unwrap();
    assert!(!cluster.log().contains("-word"));
}
