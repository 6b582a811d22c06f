//! A user with rights to some directories, who tries every way into another.

use atoll_api::internal::SearchKeys;
use atoll_api::internal::node_client::NodeClient;
use atoll_client::{Error, Event};
use atoll_core::stored::SearchKey;
use atoll_core::stored::search_key::Column;
use atoll_e2e::seeded_bytes;
use futures::TryStreamExt;

use super::*;
use crate::redis::check;
use crate::{fails, succeeds};

/// `secret/` has an object, and each directory of the user's has links to it.
async fn start() -> (Guarded, Client) {
    let cluster = Guarded::start().await;
    let admin = cluster.admin().await;
    for key in ["secret/key", "app/own", "shared/doc", "apple/key", "flat"] {
        admin.put(key, key).attribute("kind", "any").await.unwrap();
    }
    admin.link("app/to-key", "secret/key").await.unwrap();
    admin.link("app/to-doc", "shared/doc").await.unwrap();
    admin.link_directory("app/to-secret", "secret").await.unwrap();
    admin.link_directory("app/to-shared", "shared").await.unwrap();

    let columns = vec![Column { attribute: "kind".into(), number: false }];
    let keys = SearchKeys { keys: vec![SearchKey { directory: "".into(), columns }] };
    let mut node = NodeClient::new(cluster.channel(HOME, Some("tls")));
    node.set_search_keys(login(None, PEER_WORD).request(keys)).await.unwrap();
    until("the search key is built", async || admin.query("").page(None).await.ok()).await.unwrap();
    (cluster, admin)
}

#[track_caller]
fn forbidden<T>(result: Result<T, Error>) {
    let error = result.err().expect("it was allowed");
    assert!(matches!(error, Error::Forbidden(_)), "{error:?}");
}

async fn check_untouched(admin: &Client) {
    for key in ["secret/key", "shared/doc", "apple/key", "flat"] {
        assert_eq!(admin.get(key).await.unwrap().unwrap().value, key);
    }
    for directory in ["secret", "shared"] {
        assert_eq!(
            admin.list(directory).recursive(true).page(None).await.unwrap().objects.len(),
            1
        );
    }
}

#[tokio::test]
async fn no_call_reaches_another_directory() {
    let (cluster, admin) = start().await;
    for process in [HOME, SECOND, FAR] {
        let app = cluster.app(process).await;
        for key in ["secret/key", "apple/key", "flat", "app/to-key", "app/to-secret/key"] {
            forbidden(app.get(key).await);
            forbidden(app.stat(key).await);
            forbidden(app.download(key, ..).await);
            forbidden(app.batch_get(["app/own", key]).await);
            forbidden(app.begin().get(key).await);
        }
        for key in ["secret/key", "shared/doc", "app/to-key", "app/to-doc", "app/to-shared/new"] {
            forbidden(app.put(key, "taken").await);
            forbidden(app.put(key, seeded_bytes(1, 2 << 20)).await);
        }
        for key in ["secret/key", "shared/doc", "app/to-secret/key", "app/to-shared/doc"] {
            forbidden(app.delete(key).await);
            forbidden(app.rename(key, "app/stolen").await);
            forbidden(app.rename("app/own", key).replace(true).await);
            forbidden(app.link(key, "app/own").replace(true).await);
            let transaction = app.begin();
            transaction.put("app/new", "value");
            transaction.put(key, "taken");
            transaction.commit().await.unwrap_err();
        }
        for directory in ["secret", "", "app/to-secret"] {
            forbidden(app.list(directory).page(None).await);
            forbidden(app.list(directory).recursive(true).page(None).await);
            forbidden(app.list(directory).directories().try_next().await);
            forbidden(app.stat_directory(directory).await);
            forbidden(app.query(directory).page(None).await);
            forbidden(app.watch_recursive(directory).await);
            forbidden(app.set_attributes(directory).read_only(true).await);
            forbidden(app.link_directory("app/way", directory).await);
        }
        forbidden(app.begin().list("secret").await);
        forbidden(app.link("app/way", "secret/key").await);
        forbidden(app.make_directory("app/to-secret/new").await);
        forbidden(app.remove_directory("app/to-secret/below").await);
        forbidden(app.rename_directory("secret", "app/stolen").await);
        forbidden(app.rename_directory("app/to-shared", "secret/planted").await);
        forbidden(app.set_attributes("app").read_only(false).await);
        forbidden(app.locker().lock("secret/key").await);
        forbidden(app.plan().await);
        forbidden(app.drain("process-0").await);

        // A relative link that is moved up comes to lead outside.
        forbidden(app.link("app/deep/up", "../secret/key").relative(true).await);
        admin.link("app/deep/up", "../secret/key").relative(true).await.unwrap();
        app.rename("app/deep/up", "app/up").replace(true).await.unwrap();
        forbidden(app.get("app/up").await);
        assert!(!app.get("app/up").await.unwrap_err().to_string().contains("secret"));
    }
    assert!(admin.get("app/new").await.unwrap().is_none());
    check_untouched(&admin).await;
}

#[tokio::test]
async fn a_user_works_in_its_own_directories_and_sees_no_other_name() {
    let (cluster, admin) = start().await;
    for number in 0..100 {
        for top in ["app", "hidden", "a-hidden"] {
            admin.put(format!("{top}/{number}/key"), "value").await.unwrap();
        }
    }
    for process in [HOME, FAR] {
        let app = cluster.app(process).await;
        let mut watch = app.watch_recursive("app").await.unwrap();
        admin.put("secret/other", "value").await.unwrap();
        app.put("app/jobs/large", seeded_bytes(1, 2 << 20)).await.unwrap();
        let event = watch.next().await.unwrap();
        assert!(matches!(&event, Event::Put { key, .. } if key == "app/jobs/large"), "{event:?}");

        assert_eq!(app.get("app/to-doc").await.unwrap().unwrap().value, "shared/doc");
        app.set_attributes("app/jobs").read_only(false).await.unwrap();
        app.rename_directory("app/jobs", "app/done").await.unwrap();
        app.locker().lock("app/lock").await.unwrap().release().await.unwrap();
        let transaction = app.begin();
        transaction.get("shared/doc").await.unwrap();
        transaction.delete("app/done/large");
        transaction.commit().await.unwrap();

        let found: Vec<_> = app.query("app").objects().try_collect().await.unwrap();
        assert!(!found.is_empty() && found.iter().all(|one| one.info.key.starts_with(b"app/")));
        let (list, mut token, mut count) = (app.list("app").recursive(true).page_size(1), None, 0);
        loop {
            let page = list.page(token).await.unwrap();
            (token, count) = (page.next_token, count + page.objects.len());
            let Some(token) = &token else { break };
            assert!(!token.escape_ascii().to_string().contains("hidden"));
        }
        assert_eq!(count, 103);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_command_reaches_another_directory() {
    let (cluster, admin) = start().await;
    for process in [HOME, SECOND, FAR] {
        // So that the node has it in memory.
        cluster.builder(process).direct(false).connect().await.unwrap().get("flat").await.unwrap();
        check(
            &mut cluster.redis(process).await,
            "AUTH app wrong -> WRONGPASS...
            AUTH app app-word -> OK
            GET app/to-doc -> shared/doc
            GET flat -> NOPERM the user `app` may not read `flat`
            GET app/to-key -> NOPERM the user `app` may not read where `app/to-key` leads
            MGET app/own app/to-secret/key -> NOPERM...
            SET shared/doc taken -> NOPERM the user `app` may not write `shared/doc`
            SET app/to-doc taken -> NOPERM...
            APPEND app/to-key taken -> NOPERM...
            DEL app/to-secret/key -> NOPERM...
            COPY app/to-key app/stolen -> NOPERM...
            RENAME shared/doc app/stolen -> NOPERM...
            COPY shared/doc app/copy REPLACE -> 1
            WATCH secret/key -> NOPERM...
            UNWATCH -> OK
            MULTI -> OK
            GET secret/key -> NOPERM...
            EXEC -> EXECABORT...
            MULTI -> OK
            SET app/new value -> QUEUED
            SET app/to-shared/doc taken -> QUEUED
            EXEC -> NOPERM...
            KEYS *key -> [app/to-key]
            SCAN 0 MATCH s* COUNT 1000 -> [0, [shared/doc]]
            DBSIZE -> 5",
        );
    }
    check(
        &mut cluster.redis(FAR).await,
        "AUTH app app-word -> OK
        FLUSHALL -> OK
        KEYS * -> [shared/doc]",
    );
    check_untouched(&admin).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_of_a_user_reaches_open_connections_and_a_rotation_fails_no_request() {
    let cluster = Guarded::start().await;
    let (old, mut redis) = (cluster.app(HOME).await, cluster.redis(HOME).await);
    check(&mut redis, "AUTH app app-word -> OK");

    cluster.write(
        "users/app",
        "password: app-word\nalternate: new-word\nwrite: [app]\nread: [shared]",
    );
    let connect = async || {
        old.put("app/key", "value").await.unwrap();
        cluster.builder(HOME).user("app").password("new-word").direct(false).connect().await.ok()
    };
    let new = until("the alternate is accepted", connect).await.unwrap();
    check(&mut redis, "AUTH app new-word -> OK");
    let mut watch = new.watch("app").await.unwrap();
    cluster.write("users/app", "password: new-word\nwrite: [app]\nread: [shared]");
    let is_refused = async || {
        new.put("app/key", "value").await.unwrap();
        old.get("app/key").await.err()
    };
    assert!(matches!(until("the old one is refused", is_refused).await.unwrap(), Error::Denied(_)));
    check(&mut redis, "SET app/key value -> OK");

    cluster.write("users/app", "password: new-word\nwrit: [app]");
    until("the mistake is logged", async || {
        cluster.log().contains("users/app: line 2").then_some(())
    })
    .await
    .unwrap();
    assert!(!cluster.log().contains("-word"));
    new.put("app/key", "value").await.unwrap();

    cluster.write("users/app", "password: new-word\nread: [shared]");
    while watch.next().await.is_ok() {}
    forbidden(new.get("app/key").await);
    check(&mut redis, "GET app/key -> NOPERM...");

    fs::remove_file(cluster.path("users/app")).unwrap();
    until("the user is gone", async || new.get("shared/doc").await.err()).await.unwrap();
    check(&mut redis, "GET shared/doc -> NOAUTH the user has been removed");
}

#[tokio::test]
async fn the_cli_takes_a_users_directories_without_a_slash() {
    let (cluster, admin) = start().await;
    let atoll = |words: &str| {
        let mut command = std::process::Command::new(ATOLL);
        command.current_dir(&cluster.folder).env("ATOLL_PASSWORD", APP_WORD).args(words.split(' '));
        command.args(["--user=app", "--ca-file=tls/ca.crt", "--endpoint", &cluster.grpc(HOME)]);
        command
    };
    assert!(succeeds(&mut atoll("stat app")).starts_with("directory"));
    fails(&mut atoll("stat secret"), "may not read `secret`");
    succeeds(&mut atoll("ln shared app/library"));
    fails(&mut atoll("ln secret app/stolen"), "may not read");
    admin.put("app/sub/key", "moved").await.unwrap();
    succeeds(&mut atoll("mv app/sub/key app"));
    assert_eq!(admin.get("app/key").await.unwrap().unwrap().value, "moved");
    assert_eq!(admin.get("app/library/doc").await.unwrap().unwrap().value, "shared/doc");
}
