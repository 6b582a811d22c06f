//! Remote groups: what crosses the link, and that a member answers every call.

use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::{GetRequest, PutOptions, PutRequest};
use atoll_client::{Client, Error, Event};
use atoll_e2e::{Cluster, FarMember, FarSite, Setup, seeded_bytes, signal, until};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use nix::sys::signal::Signal::SIGKILL;

use crate::{setup, through};

const ROUND_TRIP: Duration = Duration::from_millis(40);
/// Each is one page.
const DIRECTORIES: usize = 60;

/// A long lease, so that a loaded machine makes no member look dead.
async fn site(members: usize) -> (Cluster, FarSite) {
    let cluster = Setup { lease: "20s".into(), ..setup() }.start().await.unwrap();
    cluster.settled().await.unwrap();
    let client = cluster.client().await.unwrap();
    stream::iter(keys())
        .for_each_concurrent(32, async |key| _ = client.put(key, "old").await.unwrap())
        .await;
    let site = FarSite::start(&cluster, ROUND_TRIP, &[members]).await.unwrap();
    (cluster, site)
}

fn keys() -> impl Iterator<Item = String> {
    (0..DIRECTORIES).flat_map(|directory| ["a", "b"].map(|name| format!("{directory}/{name}")))
}

async fn read_all(member: &FarMember) {
    let client = member.client().await.unwrap();
    let read = async |directory| {
        for name in ["a", "b"] {
            client.get(format!("{directory}/{name}")).await.unwrap().unwrap();
        }
    };
    stream::iter(0..DIRECTORIES).for_each_concurrent(8, read).await;
}

async fn crossings(members: &[FarMember]) -> usize {
    join_all(members.iter().map(FarMember::home_pages))
        .await
        .into_iter()
        .map(Result::unwrap)
        .sum::<f64>() as usize
}

#[tokio::test]
async fn ten_members_that_read_the_same_cold_pages_bring_each_over_the_link_once() {
    let (_cluster, site) = site(10).await;
    join_all(site.members.iter().map(read_all)).await;
    assert_eq!(crossings(&site.members).await, DIRECTORIES);
    let each = join_all(site.members.iter().map(FarMember::home_pages)).await;
    assert!(each.iter().flatten().filter(|pages| **pages > 0.0).count() >= 3, "{each:?}");
}

#[tokio::test]
async fn after_a_redirector_is_killed_no_page_of_the_others_crosses_the_link_again() {
    let (_cluster, mut site) = site(4).await;
    let reader = site.members.remove(0);
    read_all(&reader).await;
    let pages = join_all(site.members.iter().map(FarMember::home_pages)).await;
    let busiest = (0..3).max_by_key(|index| *pages[*index].as_ref().unwrap() as usize).unwrap();
    let victim = site.members.remove(busiest);
    assert!(victim.home_pages().await.unwrap() > 0.0);
    signal(victim.pid, SIGKILL).unwrap();

    site.members.push(reader);
    let before = crossings(&site.members).await;
    join_all(site.members.iter().map(read_all)).await;
    assert_eq!(crossings(&site.members).await, before);
}

#[tokio::test]
async fn a_commit_in_the_group_updates_its_pages_and_one_outside_it_costs_one_crossing() {
    let (cluster, site) = site(3).await;
    join_all(site.members.iter().map(read_all)).await;
    let clients = Vec::from_iter(
        join_all(site.members.iter().map(FarMember::client)).await.into_iter().flatten(),
    );
    let until_all_see = async |value: &str| {
        for client in &clients {
            let sees =
                async || (client.get("0/a").await.unwrap().unwrap().value == value).then_some(());
            until("the member sees the write", sees).await.unwrap();
        }
    };
    let before = crossings(&site.members).await;
    let transaction = clients[0].begin();
    transaction.put("0/a", "inside");
    transaction.delete("1/a");
    transaction.commit().await.unwrap();
    assert_eq!(clients[0].get("1/a").await.unwrap(), None);
    until_all_see("inside").await;
    assert_eq!(crossings(&site.members).await, before);

    cluster.client().await.unwrap().put("0/a", "outside").await.unwrap();
    until_all_see("outside").await;
    assert!((before + 1..=before + 3).contains(&crossings(&site.members).await));
}

#[tokio::test]
async fn under_atoll_up_a_member_answers_every_call_and_is_restarted() {
    let cluster = Setup { remote_nodes: 2, ..setup() }.start().await.unwrap();
    let members = Vec::from_iter(
        cluster.settled().await.unwrap().nodes.into_iter().filter(|node| node.remote),
    );
    let (far, other) =
        (Client::connect(&members[0].grpc).await.unwrap(), through(&members[1]).await);
    let mut watch = other.watch("d").await.unwrap();
    for (key, size) in [("d/small", 10), ("d/blob", 300 << 10), ("d/stream", 3 << 20)] {
        let version = far.put(key, seeded_bytes(1, size)).await.unwrap();
        assert!(far.get(key).await.unwrap().unwrap().value == seeded_bytes(1, size));
        assert_eq!(watch.next().await.unwrap(), Event::Put { key: key.into(), version });
        assert_eq!(other.stat(key).await.unwrap().unwrap().version, version);
    }
    assert!(matches!(
        far.put("d/small", "").if_absent().await,
        Err(Error::Conflict { current: Some(_) })
    ));
    assert!(far.delete("d/blob").await.unwrap());
    assert_eq!(other.list("d").objects().try_collect::<Vec<_>>().await.unwrap().len(), 2);
    assert_eq!(other.batch_get(["d/small", "d/blob"]).await.unwrap()[1], None);
    let _lock = far.locker().lock("job").await.unwrap();
    assert!(other.locker().try_lock("job").await.unwrap().is_none());
    assert_eq!(far.status().await.unwrap().nodes.len(), 5);

    signal(members[0].pid, SIGKILL).unwrap();
    assert!(far.get("d/small").await.unwrap().is_some());
}

#[tokio::test]
async fn a_repeated_request_id_with_another_value_leaves_the_first_in_the_pages() {
    let (_cluster, site) = site(1).await;
    let channel = Dialer::default().channel(&site.members[0].grpc, Duration::from_secs(10));
    let mut objects = ObjectsClient::new(channel.unwrap());
    for value in ["first", "second"] {
        let options = Some(PutOptions { request_id: "same".into(), ..PutOptions::default() });
        objects.put(PutRequest { key: "flat".into(), value: value.into(), options }).await.unwrap();
        let object = objects.get(GetRequest { key: "flat".into(), ..GetRequest::default() }).await;
        assert_eq!(object.unwrap().into_inner().value, "first");
    }
}
