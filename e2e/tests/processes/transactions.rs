//! Transactions, as a program meets them. `faults/` checks them under failures.

use std::time::Duration;

use atoll_api::v1::CommitRequest;
use atoll_api::v1::commit_request::{Put, Read, Write, write::Action};
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_client::{Client, Error, Transaction, Value};
use atoll_e2e::{Cluster, Reads, Setup};
use futures::future::join_all;
use tonic::Code;

use crate::{setup, start};

async fn changed_key(transaction: Transaction) -> String {
    transaction.put("elsewhere", "never");
    match transaction.commit().await {
        Err(Error::Outdated { key }) => String::from_utf8(key.into()).unwrap(),
        other => panic!("{other:?}"),
    }
}

async fn increment(client: &Client, keys: &[String]) {
    let body = |transaction: Transaction| async move {
        for key in keys {
            let count = transaction.get(key).await?.map_or(0, |object| object.value[0]);
            transaction.put(key, vec![count + 1]);
        }
        Ok::<_, Error>(())
    };
    client.transact(body).await.unwrap();
}

async fn check_counters(cluster: &mut Cluster) {
    let (client, keys) =
        (cluster.client().await.unwrap(), Vec::from_iter((0..8).map(|n| format!("counter-{n}"))));
    let count = async |_| {
        for _ in 0..10 {
            increment(&client, &keys).await;
            let snapshot = client.batch_get(&keys).await.unwrap();
            assert!(snapshot.iter().all(
                |object| object.as_ref().unwrap().value == snapshot[0].as_ref().unwrap().value
            ));
        }
    };
    join_all((0..4).map(count)).await;
    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();
    for object in cluster.client().await.unwrap().batch_get(&keys).await.unwrap() {
        assert_eq!(object.unwrap().value[..], [40]);
    }
}

#[tokio::test]
async fn counters_at_one_owner_or_at_several_rise_together_and_outlast_a_crash() {
    for nodes in [1, 3] {
        check_counters(&mut Setup { nodes, ..setup() }.start().await.unwrap()).await;
    }
}

#[tokio::test]
async fn a_changed_key_a_new_key_and_a_longer_listing_conflict_and_a_neighbour_does_not() {
    let (_cluster, client) = start().await;
    client.put("d/a", "1").await.unwrap();
    let [changed, absent, listed, neighbour] = [(); 4].map(|()| client.begin());
    changed.get("d/a").await.unwrap();
    absent.get("flat").await.unwrap();
    assert_eq!(listed.list("e").await.unwrap(), []);
    neighbour.get("d/b").await.unwrap();
    for key in ["d/a", "flat", "e/new"] {
        client.put(key, "2").await.unwrap();
    }
    assert_eq!(changed.get("d/a").await.unwrap().unwrap().value, "1");
    assert_eq!(
        join_all([changed, absent, listed].map(changed_key)).await,
        ["d/a", "flat", "e/new"]
    );
    assert_eq!(client.get("elsewhere").await.unwrap(), None);

    neighbour.put("d/b", Value::new("3").attribute("colour", "red").ttl(Duration::from_secs(600)));
    neighbour.delete("e/new");
    assert_eq!(neighbour.list("e").await.unwrap(), []);
    let versions = neighbour.commit().await.unwrap();
    let info = client.stat("d/b").await.unwrap().unwrap();
    assert_eq!(Vec::from_iter(versions), [("d/b".into(), info.version)]);
    assert!(info.expires_at.is_some() && info.attributes.len() == 1);
    assert_eq!(client.get("e/new").await.unwrap(), None);
}

#[tokio::test]
async fn the_largest_transaction_commits_on_the_smallest_nodes_and_a_larger_one_names_its_limit() {
    let cluster = Setup { memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    let commit = async |writes, bytes| {
        let transaction = client.begin();
        (0..writes).for_each(|number| transaction.put(format!("key-{number}"), vec![7; bytes]));
        transaction.commit().await.map(|versions| versions.len()).map_err(|error| error.to_string())
    };
    assert_eq!(
        join_all([(); 3].map(|()| commit(1000, 1000))).await,
        [Ok(1000), Ok(1000), Ok(1000)]
    );
    for (writes, bytes, limit) in
        [(1001, 1, "1000 keys"), (1, 129 << 10, "128 KiB"), (9, 128 << 10, "1 MiB")]
    {
        assert!(commit(writes, bytes).await.unwrap_err().contains(limit));
    }
    assert!(client.begin().list("").await.unwrap_err().to_string().contains("top level"));
}

#[tokio::test]
async fn a_repeated_commit_gets_its_first_answer() {
    let (cluster, client) = start().await;
    let channel =
        atoll_api::net::Dialer::default().channel(&cluster.endpoint(), Duration::from_secs(10));
    let objects = ObjectsClient::new(channel.unwrap());
    let put = |number| Write {
        key: format!("key-{number}").into(),
        action: Some(Action::Put(Put::default())),
    };
    let commit = async |id: &'static str, writes: Vec<Write>| {
        let reads = vec![Read { key: "key-0".into(), version: 0 }];
        let request =
            CommitRequest { reads, writes, request_id: id.into(), ..CommitRequest::default() };
        objects
            .clone()
            .commit(request)
            .await
            .map(|reply| reply.into_inner().versions)
            .map_err(|status| status.code())
    };
    let writes = || (0..8).map(put).collect();
    let first = commit("first", writes()).await;
    assert!(first.is_ok() && commit("first", writes()).await == first);

    assert_eq!(commit("second", writes()).await, Err(Code::Aborted));
    client.delete("key-0").await.unwrap();
    assert_eq!(commit("second", writes()).await, Err(Code::Aborted));
    assert_eq!(commit("third", vec![put(1), put(1)]).await, Err(Code::InvalidArgument));
}

#[tokio::test]
async fn a_walk_through_a_directory_reads_pages_and_depends_only_on_what_it_asked_for() {
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let (client, node) =
        (cluster.client().await.unwrap(), &cluster.settled().await.unwrap().nodes[0]);
    let key = |number: u8| format!("walk/{number:02}");
    for number in 0..30 {
        client.put(key(number), vec![number]).await.unwrap();
    }
    client.delete(key(20)).await.unwrap();
    let walk = async |count| {
        let transaction = client.begin();
        for number in 0..count {
            let value = transaction.get(key(number)).await.unwrap().map(|object| object.value[0]);
            assert_eq!(value, (number != 20).then_some(number));
        }
        transaction
    };

    let before = Reads::at(&node.metrics).await.unwrap();
    let transaction = walk(25).await;
    assert_eq!(Reads::at(&node.metrics).await.unwrap().since(before).total(), 5.0);
    client.put(key(29), "changed").await.unwrap();
    transaction.commit().await.unwrap();

    let transaction = walk(10).await;
    client.put(key(15), "changed").await.unwrap();
    transaction.get(key(15)).await.unwrap();
    assert_eq!(changed_key(transaction).await, key(15));
}
