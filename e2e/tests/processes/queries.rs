//! Queries, their columns, and the node that runs them.

use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::condition::{Comparison, Conditions, Kind};
use atoll_api::v1::queries_client::QueriesClient;
use atoll_api::v1::{self, QueryRequest};
use atoll_client::{Client, Condition, Error, Query, Value};
use atoll_e2e::{RedisConnection, Setup, metric, seeded_bytes, signal, until};
use futures::TryStreamExt;
use nix::sys::signal::Signal::SIGKILL;

use crate::{setup, succeeds, through, unhurried};

const CITIES: [&str; 3] = ["Lima", "Lyon", "Oslo"];

fn key(id: usize) -> String {
    format!("people/{}/{id:04}", id % 7)
}

async fn fill(client: &Client, count: usize) {
    for first in (0..count).step_by(500) {
        let transaction = client.begin();
        for id in first..count.min(first + 500) {
            let value = Value::new(vec![0; 500]).attribute("city", CITIES[id % 3]);
            transaction.put(key(id), value.attribute("age", id.to_string()).attribute("note", "n"));
        }
        transaction.commit().await.unwrap();
    }
}

/// Each takes over 600 bytes of columns.
async fn fill_long(client: &Client, count: u64) {
    for first in (0..count).step_by(500) {
        let transaction = client.begin();
        for id in first..first + 500 {
            transaction
                .put(format!("long/{id}"), Value::new("").attribute("text", seeded_bytes(id, 250)));
        }
        transaction.commit().await.unwrap();
    }
}

async fn keys(query: Query) -> Result<Vec<String>, Error> {
    query
        .objects()
        .map_ok(|object| String::from_utf8(object.info.key.into()).unwrap())
        .try_collect()
        .await
}

#[tokio::test]
async fn a_search_key_is_added_to_a_live_volume_and_outlasts_a_failover_and_a_rename() {
    let search_keys = "[{directory: people, attributes: [city]}]".into();
    let mut cluster = Setup { search_keys, remote_nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    fill(&client, 3300).await;
    let in_lyon = |client: &Client| client.query("people").filter(Condition::equal("city", "Lyon"));
    assert_eq!(keys(in_lyon(&client)).await.unwrap().len(), 1100);
    let oldest = |client: &Client| in_lyon(client).order_by("age").descending(true).limit(2);
    let refusal = keys(oldest(&client)).await.unwrap_err().to_string();
    assert!(
        refusal.contains("`age`") && refusal.ends_with("declares `city` in `people/`"),
        "{refusal}"
    );

    cluster.setup.search_keys = "[{directory: people, attributes: [city], numbers: [age]}]".into();
    cluster.write_manifest().unwrap();
    let found =
        until("the age is declared", async || keys(oldest(&client)).await.ok()).await.unwrap();
    assert_eq!(found, [key(3298), key(3295)]);
    let page = oldest(&client).attributes(["note"]).page(None).await.unwrap();
    let misplaced = in_lyon(&client).page(page.next_token).await;
    assert!(matches!(misplaced, Err(Error::Invalid(_))), "{misplaced:?}");
    let first = &page.objects[0];
    assert!(
        first.value.is_empty()
            && first.info.size == 500
            && first.info.attributes.keys().eq(["note"])
    );

    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    redis.run("HSET people/new/one city Lyon age 1e6").unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    signal(nodes.iter().find(|node| !node.remote).unwrap().pid, SIGKILL).unwrap();
    client.delete(key(3298)).await.unwrap();
    client.rename_directory("people/new", "people/old").await.unwrap();
    for node in cluster.settled().await.unwrap().nodes {
        assert_eq!(
            keys(oldest(&through(&node).await)).await.unwrap(),
            ["people/old/one", &key(3295)]
        );
    }
}

#[tokio::test]
async fn a_query_and_a_batch_run_where_their_objects_are_cached() {
    let search_keys = "[{directory: people, numbers: [age]}]".into();
    let cluster = Setup { search_keys, ..unhurried() }.start().await.unwrap();
    fill(&cluster.client().await.unwrap(), 90).await;
    let nodes = cluster.settled().await.unwrap().nodes;
    let gathered = async |index: usize, source| {
        metric(&nodes[index].metrics, &format!("atoll_gathered_total{{source=\"{source}\"}}"))
            .await
            .unwrap()
    };
    let (holder, asked) = (through(&nodes[0]).await, through(&nodes[1]).await);
    let young = |client: &Client| client.query("people").filter(Condition::less("age", "40"));
    until("one node has the objects", async || {
        let before = gathered(0, "local").await;
        keys(young(&holder).run_here(true)).await.unwrap();
        (gathered(0, "local").await == before + 40.0).then_some(())
    })
    .await
    .unwrap();

    let before = gathered(0, "local").await;
    assert_eq!(keys(young(&asked)).await.unwrap().len(), 40);
    assert!(asked.batch_get((0..30).map(key)).await.unwrap().iter().all(Option::is_some));
    assert_eq!(gathered(0, "local").await - before, 70.0);
    assert_eq!(
        metric(&nodes[1].metrics, "atoll_reads_total{source=\"peer\"}").await.unwrap(),
        70.0
    );
}

#[tokio::test]
async fn columns_that_do_not_fit_are_refused_and_give_their_memory_back() {
    let search_keys =
        "[{directory: long, attributes: [text]}, {directory: people, numbers: [age]}]".into();
    let setup = Setup { search_keys, nodes: 1, cache_size: Some("1Mi".into()), ..setup() };
    let cluster = setup.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    fill(&client, 10).await;
    fill_long(&client, 2000).await;
    let refusal = keys(client.query("long")).await.unwrap_err().to_string();
    assert!(
        refusal.contains("`long/` do not fit") && refusal.contains("raise cacheSize"),
        "{refusal}"
    );
    assert_eq!(keys(client.query("people")).await.unwrap().len(), 10);
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    assert!(metric(&node.metrics, "atoll_search_bytes").await.unwrap() < 100_000.0);
    assert_eq!(metric(&node.metrics, "atoll_search_keys{state=\"too_large\"}").await.unwrap(), 1.0);
}

#[tokio::test]
async fn new_columns_that_fit_only_in_place_of_the_old_ones_replace_them() {
    let search_keys = "[{directory: long, attributes: [text]}]".into();
    let setup = Setup { search_keys, nodes: 1, cache_size: Some("1Mi".into()), ..setup() };
    let mut cluster = setup.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    fill_long(&client, 500).await;
    assert_eq!(keys(client.query("long")).await.unwrap().len(), 500);

    cluster.setup.search_keys = "[{directory: long, attributes: [text, other]}]".into();
    cluster.write_manifest().unwrap();
    let by_other = async || keys(client.query("long").order_by("other")).await.ok();
    assert_eq!(until("the new attribute is searched", by_other).await.unwrap().len(), 500);
}

#[tokio::test]
async fn any_integer_and_any_bytes_find_just_their_own_object() {
    let search_keys = "[{directory: d, attributes: [name], numbers: [price]}]".into();
    let cluster = Setup { search_keys, nodes: 1, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    for (key, name, price) in [
        ("d/a", &br#"it's "x""#[..], "9007199254740993"),
        ("d/b", b"\xff\0", "9007199254740992"),
        ("d/c", br"\xff\0", "18446744073709551615"),
        ("d/d", b"", "18446744073709551614"),
    ] {
        client.put(key, "").attribute("name", name).attribute("price", price).await.unwrap();
    }
    for (condition, expected) in [
        ("price = 9007199254740993", "d/a\n"),
        ("price > 9007199254740992", "d/a\nd/d\nd/c\n"),
        (r#"name = 'it''s "x"'"#, "d/a\n"),
        (r"name = e'\xff\0'", "d/b\n"),
        (r"name = '\xff\0'", "d/c\n"),
    ] {
        let found = succeeds(cluster.command().args(["query", "d", condition, "--order-by=price"]));
        assert_eq!(found, expected, "{condition}");
    }
}

#[tokio::test]
async fn a_condition_that_is_too_deep_or_too_long_is_refused_with_the_limit() {
    let search_keys = "[{directory: d, attributes: [name]}]".into();
    let cluster = Setup { search_keys, nodes: 1, ..setup() }.start().await.unwrap();
    let channel = Dialer::default().channel(&cluster.endpoint(), Duration::from_secs(30)).unwrap();
    let one = Comparison { attribute: "name".into(), ..Comparison::default() };
    let one = v1::Condition { kind: Some(Kind::Comparison(one)) };
    let any = |conditions| v1::Condition { kind: Some(Kind::Any(Conditions { conditions })) };
    let nested = |depth| (0..depth).fold(one.clone(), |inner, _| any(vec![inner]));
    let ask = async |condition| {
        let request = QueryRequest {
            directory: "d".into(),
            condition: Some(condition),
            ..Default::default()
        };
        QueriesClient::new(channel.clone()).query(request).await
    };
    ask(nested(40)).await.unwrap();
    for (condition, limit) in [
        (nested(41), "the limit is 40 deep"),
        (nested(60), "the limit is 40 deep"),
        (any(vec![one.clone(); 9000]), "the limit is 64 comparisons"),
    ] {
        let refusal = ask(condition).await.unwrap_err();
        let is_named = refusal.message().ends_with(limit);
        assert!(refusal.code() == tonic::Code::InvalidArgument && is_named, "{refusal}");
    }
}
