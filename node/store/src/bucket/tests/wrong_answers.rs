//! Listings that leave files out, and reads that are told that a file is not there.

use super::test_store::{Paths, TestStore, fill, key, value, write_all};
use super::*;
use crate::pins;

const HALF_AN_HOUR: Duration = Duration::from_secs(1800);

/// Tries as a tenure does, while the volume is wrong for four seconds.
async fn open_despite(
    volume: &TestStore,
    writer: &Writer,
    [unlisted, not_found]: [Paths; 2],
) -> Buffered {
    let state = volume.state.clone();
    state.lock().unlisted = unlisted;
    state.lock().not_found = not_found;
    tokio::spawn(async move {
        sleep(LEASE * 2).await;
        *state.lock() = Default::default();
    });
    loop {
        match writer.open(true, &[]).await {
            Ok(store) => return store,
            Err(error) => assert!(error.is_transient(), "{error}"),
        }
        sleep(LEASE / 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_bucket_opens_whole_whichever_manifests_the_volume_hides() {
    for case in 0..5 {
        let (volume, writer) = TestStore::start().await;
        let store = writer.open(false, &[]).await.unwrap();
        fill(&store, 10, 1, value(10, None)).await;
        let old = volume.files("manifest").await.pop().unwrap().location;
        let content = writer.volume.store().get(&old).await.unwrap().bytes().await.unwrap();
        fill(&store, 100, 20, value(10, None)).await;
        sleep(HALF_AN_HOUR).await;
        fill(&store, 200, 4, value(10, None)).await;
        store.close().await;
        // A write that was given up lands long after its file was collected.
        writer.volume.store().put(&old, content.into()).await.unwrap();

        let all = || -> Paths { Some(Box::new(|path| path.starts_with("buckets"))) };
        let all_but_old = || -> Paths {
            let old = old.clone();
            Some(Box::new(move |path| path.starts_with("buckets") && path != old.as_ref()))
        };
        let hidden = match case {
            0 => [all(), None],
            1 => [all_but_old(), None],
            2 => [None, all()],
            3 => [all(), all()],
            _ => [all_but_old(), all_but_old()],
        };
        let store = open_despite(&volume, &writer, hidden).await;
        assert_eq!(everything(&store, 1000).await.len(), 200, "case {case}");
        fill(&store, 300, 8, value(10, None)).await;
        sleep(HALF_AN_HOUR).await;
        store.close().await;
        assert_eq!(everything(&writer.open(true, &[]).await.unwrap(), 1000).await.len(), 300);
    }
}

#[tokio::test(start_paused = true)]
async fn a_former_owner_that_has_seen_no_later_manifest_can_neither_flush_nor_delete() {
    let (volume, former) = TestStore::start().await;
    let stale = former.open(false, &[]).await.unwrap();
    fill(&stale, 10, 1, value(10, None)).await;
    let store = Writer::start(&former.volume, 2).open(true, &[]).await.unwrap();
    fill(&store, 100, 8, value(10, None)).await;
    // The manifest that would tell the former owner is collected before that looks for it.
    store.reclaim().await.unwrap();
    let files = volume.files("sst").await;

    write_all(&stale, 0..10, None).await;
    assert!(stale.flush().await.is_err());
    let _ = stale.reclaim().await;
    sleep(HALF_AN_HOUR).await;
    let left = volume.files("sst").await;
    assert!(files.iter().all(|file| left.contains(file)));
    store.close().await;
    assert_eq!(everything(&former.open(true, &[]).await.unwrap(), 1000).await.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_floor_that_a_former_owner_takes_back_loses_nothing() {
    let (volume, former) = TestStore::start().await;
    let stale = former.open(false, &[]).await.unwrap();
    fill(&stale, 10, 1, value(10, None)).await;
    stale.reclaim().await.unwrap();
    let (files, mut floors) = (former.volume.store(), Vec::new());
    for floor in volume.files("floor").await {
        let content = files.get(&floor.location).await.unwrap().bytes().await.unwrap();
        floors.push((floor.location, content));
    }
    let successor = Writer::start(&former.volume, 2);
    let store = successor.open(true, &[]).await.unwrap();
    fill(&store, 100, 8, value(10, None)).await;
    store.reclaim().await.unwrap();
    for (path, content) in floors {
        files.put(&path, content.into()).await.unwrap();
    }

    write_all(&stale, 0..10, None).await;
    assert!(stale.flush().await.is_err());
    let _ = timeout(LEASE * 10, stale.reclaim()).await;
    fill(&store, 200, 1, value(10, None)).await;
    store.close().await;
    let unlisted: Paths = Some(Box::new(|path| path.starts_with("buckets")));
    let store = open_despite(&volume, &successor, [unlisted, None]).await;
    fill(&store, 1, 1, value(10, None)).await;
    assert_eq!(everything(&store, 1000).await.len(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_log_entry_that_is_denied_for_seconds_is_not_reported_as_lost() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    write_all(&store, 0..10, value(10, None)).await;
    let logs = [writer.seal().await];

    volume.state.lock().not_found = Some(Box::new(|path| path.starts_with("logs")));
    let heal = async {
        sleep(LEASE * 2).await;
        volume.state.lock().not_found = None;
    };
    let successor = Writer::start(&writer.volume, 2);
    let store = tokio::join!(successor.open(true, &logs), heal).0.unwrap();
    assert_eq!(everything(&store, 1000).await.len(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_data_file_that_is_denied_for_seconds_is_not_reported_as_lost() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 10, 1, value(10, None)).await;
    volume.state.lock().not_found = Some(Box::new(|path| path.ends_with(".sst")));
    let error = store.get(&key(1)).await.unwrap_err();
    assert!(error.to_string().contains(".sst: the file is missing"), "{error}");

    let heal = async {
        sleep(LEASE * 2).await;
        volume.state.lock().not_found = None;
    };
    let key = key(1);
    assert!(tokio::join!(store.get(&key), heal).0.unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_retired_bucket_stays_while_a_child_or_a_backup_needs_it_whatever_is_hidden() {
    let (volume, writer) = TestStore::start().await;
    let parent = writer.open(false, &[]).await.unwrap();
    fill(&parent, 100, 1, value(100, None)).await;
    parent.close().await;
    let last = volume.files("manifest").await.pop().unwrap().location.to_string();
    let mut table = Table { next_bucket: BucketId(21), ..Table::default() };
    let child = Bucket { id: BucketId(20), made_from: vec![parent.id], ..table.buckets[0].clone() };
    let store = writer.open_as(&child, &AddressRange::default(), &[]).await.unwrap();
    table.buckets = vec![Bucket { created: true, made_from: Vec::new(), ..child }];

    let later = || -> Paths {
        let last = last.clone();
        Some(Box::new(move |path| path.starts_with("buckets/0/manifest/") && path > last.as_str()))
    };
    volume.state.lock().unlisted = later();
    volume.state.lock().not_found = later();
    collect_retired(&writer.volume, &table).await.unwrap();
    *volume.state.lock() = Default::default();
    collect_retired(&writer.volume, &table).await.unwrap();
    assert_eq!(everything(&store, 1000).await.len(), 100);

    write_all(&store, 0..100, None).await;
    store.reclaim().await.unwrap();
    pins::set(&writer.volume, 1).await.unwrap();
    volume.state.lock().unlisted = Some(Box::new(|path| path.starts_with("pins")));
    collect_retired(&writer.volume, &table).await.unwrap();
    assert!(volume.data_bytes().await > 0);

    pins::remove(&writer.volume, 1).await.unwrap();
    collect_retired(&writer.volume, &table).await.unwrap();
    assert_eq!(volume.data_bytes().await, 0);
    assert_eq!(collect_retired(&writer.volume, &table).await.unwrap(), 0);
}
