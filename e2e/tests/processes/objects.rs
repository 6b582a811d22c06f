//! The object manager, through the Rust client.

use std::io::Cursor;
use std::time::Duration;

use atoll_client::{Client, Error, Version};
use atoll_e2e::{seeded_bytes, until};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::{join_all, try_join_all};

use crate::{start, through};

async fn value(client: &Client, key: impl AsRef<[u8]>) -> Option<Bytes> {
    client.get(key).await.unwrap().map(|object| object.value)
}

#[tokio::test]
async fn any_node_answers_for_any_key() {
    let (cluster, _) = start().await;
    let nodes = join_all(cluster.settled().await.unwrap().nodes.iter().map(through)).await;
    let keys: [&[u8]; 7] =
        [b"", b"flat", b"a/b/c", b"a/", b"user:{7}", b"\0\xff/\n", &[b'k'; 1024]];
    for (round, writer) in nodes.iter().enumerate() {
        for key in keys {
            let written = Bytes::from([key, &[round as u8]].concat());
            writer.put(key, written.clone()).await.unwrap();
            for reader in &nodes {
                assert_eq!(value(reader, key).await.unwrap(), written);
            }
        }
    }
    for key in keys {
        assert!(nodes[0].delete(key).await.unwrap());
        assert!(!nodes[1].delete(key).await.unwrap());
        assert_eq!(value(&nodes[2], key).await, None);
    }
}

#[tokio::test]
async fn conditions_go_by_version_and_versions_only_rise() {
    let (_cluster, client) = start().await;
    let conflict = |error| match error {
        Error::Conflict { current } => current,
        other => panic!("{other}"),
    };
    assert_eq!(conflict(client.put("k", "0").if_version(Version(9)).await.unwrap_err()), None);
    let first = client.put("k", "1").if_absent().await.unwrap();
    assert_eq!(conflict(client.put("k", "2").if_absent().await.unwrap_err()), Some(first));
    let second = client.put("k", "3").if_version(first).await.unwrap();
    assert_eq!(conflict(client.delete("k").if_version(first).await.unwrap_err()), Some(second));
    let large = client.put("k", vec![0; 3 << 20]).if_version(first).await;
    assert_eq!(conflict(large.unwrap_err()), Some(second));
    assert_eq!(value(&client, "k").await.unwrap(), "3");

    assert!(client.delete("k").if_version(second).await.unwrap());
    assert!(first < second && second < client.put("k", "4").if_absent().await.unwrap());
}

#[tokio::test]
async fn concurrent_increments_lose_nothing() {
    let (cluster, client) = start().await;
    client.put("counters/n", "0").await.unwrap();
    let nodes = join_all(cluster.settled().await.unwrap().nodes.iter().map(through)).await;
    let increment = async |node: &Client| loop {
        let object = node.get("counters/n").await.unwrap().unwrap();
        let next = str::from_utf8(&object.value).unwrap().parse::<u32>().unwrap() + 1;
        match node.put("counters/n", next.to_string()).if_version(object.info.version).await {
            Err(Error::Conflict { .. }) => {}
            result => return result.unwrap(),
        }
    };
    join_all(nodes.iter().cycle().take(30).map(increment)).await;
    assert_eq!(value(&client, "counters/n").await.unwrap(), "30");
}

#[tokio::test]
async fn values_of_every_size_read_back_whole_and_by_range() {
    let (_cluster, client) = start().await;
    const K: usize = 1 << 10;
    for size in [0, 1, 8 * K, 128 * K, 128 * K + 1, 512 * K, 1024 * K, 1024 * K + 1, 5000 * K] {
        let (key, written) = (format!("sizes/{size}"), seeded_bytes(size as u64, size));
        client.put_from(&key, Cursor::new(&written)).await.unwrap();
        assert!(value(&client, &key).await.unwrap() == written, "{size}");
        for (start, end) in
            [(0, 1), (5, 5), (512 * K - 1, 512 * K + 1), (7, 2000 * K), (size, size + 9)]
        {
            let object = client.get_range(&key, start as u64..end as u64).await.unwrap().unwrap();
            assert_eq!(object.info.size, size as u64);
            assert!(
                object.value == written[start.min(size)..end.min(size)],
                "{size}: {start}..{end}"
            );
        }
    }
}

#[tokio::test]
async fn a_download_stays_with_the_version_that_it_began() {
    let (_cluster, client) = start().await;
    let old = seeded_bytes(1, 8 << 20);
    client.put("big", old.clone()).await.unwrap();
    let mut download = client.download("big", ..).await.unwrap().unwrap();
    client.put("big", seeded_bytes(2, 8 << 20)).await.unwrap();
    let mut read = Vec::new();
    while let Some(piece) = download.next_piece().await.unwrap() {
        read.extend(piece);
    }
    assert!(read == old);
}

#[tokio::test]
async fn attributes_are_kept_and_an_object_expires_everywhere() {
    let (cluster, client) = start().await;
    let hour = Duration::from_secs(3600);
    client
        .put("d/kept", "v")
        .attribute("b", "2")
        .attribute("a", vec![0xff])
        .ttl(hour)
        .await
        .unwrap();
    client.put("d/brief", "v").ttl(Duration::from_millis(700)).await.unwrap();

    let info = client.stat("d/kept").await.unwrap().unwrap();
    assert_eq!(info.attributes, [("a".into(), vec![0xff].into()), ("b".into(), "2".into())].into());
    assert_eq!(info.expires_at, Some(info.modified_at + hour));
    for node in join_all(cluster.settled().await.unwrap().nodes.iter().map(through)).await {
        until("it has expired", async || value(&node, "d/brief").await.is_none().then_some(()))
            .await
            .unwrap();
    }
    assert_eq!(client.list("d").page(None).await.unwrap().objects, [info]);
    client.put("d/brief", "again").if_absent().await.unwrap();
}

#[tokio::test]
async fn a_batch_returns_each_key_in_order_whatever_its_size() {
    let (_cluster, client) = start().await;
    let size = |index: usize| [10, 100_000, 600_000][index % 3];
    try_join_all((0..40).map(|i| {
        client.put(format!("b{}/{i}", i % 5), seeded_bytes(i as u64, size(i))).into_future()
    }))
    .await
    .unwrap();
    let objects =
        client.batch_get((0..1000).rev().map(|i| format!("b{}/{i}", i % 5))).await.unwrap();
    assert_eq!(objects.len(), 1000);
    for (i, object) in objects.into_iter().rev().enumerate() {
        assert!(
            object.map(|object| object.value.to_vec())
                == (i < 40).then(|| seeded_bytes(i as u64, size(i))),
            "{i}"
        );
    }
}

#[tokio::test]
async fn a_listing_comes_in_pages_and_in_order() {
    let (_cluster, client) = start().await;
    let direct: Vec<_> = (0..250).map(|i| format!("top/{i:03}")).collect();
    let below: Vec<_> = (0..40).map(|i| format!("top/sub{i}/deep/x")).collect();
    let others = ["top".to_owned(), "topic/x".to_owned()];
    try_join_all(
        direct.iter().chain(&below).chain(&others).map(|key| client.put(key, "v").into_future()),
    )
    .await
    .unwrap();

    let list = client.list("top").page_size(100);
    let first = list.page(None).await.unwrap();
    assert_eq!(first.objects.len(), 100);
    assert_eq!(list.page(first.next_token).await.unwrap().objects[0].key, "top/100");

    let keys = async |list: atoll_client::List| {
        list.objects().map_ok(|info| info.key).try_collect::<Vec<_>>().await.unwrap()
    };
    assert_eq!(keys(list).await, direct);
    let (mut all, mut expected) =
        (keys(client.list("top/").recursive(true).page_size(7)).await, [direct, below].concat());
    all.sort();
    expected.sort();
    assert_eq!(all, expected);
    assert_eq!(keys(client.list("")).await, ["top"]);
}
