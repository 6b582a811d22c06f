//! How space comes back, and what a bucket does when there is none.

use atoll_runtime::clock::unix_ms;

use super::test_store::{TestStore, fill, key, value, write_all};
use super::*;

const MB: u64 = 1_000_000;

async fn count(store: &Buffered) -> usize {
    everything(store, 1000).await.len()
}

fn is_full(result: Result<(), StorageError>) -> bool {
    matches!(result, Err(StorageError::Unavailable { is_full: true, .. }))
}

#[tokio::test(start_paused = true)]
async fn reclaiming_frees_deleted_and_expired_rows_at_once_with_room_for_the_live_ones_only() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 4000, 8, value(1000, None)).await;
    store.reclaim().await.unwrap();
    let bytes = volume.data_bytes().await;
    assert!((4 * MB..9 * MB / 2).contains(&bytes), "{bytes}");
    volume.take_calls();
    store.reclaim().await.unwrap();
    assert_eq!(volume.take_calls(), 0);

    volume.state.lock().data_limit = Some(bytes + MB);
    write_all(&store, 500..2000, None).await;
    write_all(&store, 2000..4000, value(10, Some(1))).await;
    store.reclaim().await.unwrap();
    assert!(volume.data_bytes().await < 6 * MB / 10 && count(&store).await == 500);

    write_all(&store, 0..500, None).await;
    store.reclaim().await.unwrap();
    assert_eq!(volume.data_bytes().await, 0);
    assert!(volume.files("manifest").await.len() + volume.files("compactions").await.len() < 5);
    store.close().await;
    let store = writer.open(true, &[]).await.unwrap();
    fill(&store, 10, 10, value(10, None)).await;
    assert_eq!(count(&store).await, 10);
}

#[tokio::test(start_paused = true)]
async fn an_idle_bucket_frees_rows_when_they_expire_and_then_makes_no_calls_but_its_poll() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    let expires_at_ms = unix_ms() + 1500;
    fill(&store, 1000, 1, value(1000, Some(expires_at_ms))).await;
    write_all(&store, 1000..1100, value(1000, None)).await;
    store.flush().await.unwrap();
    sleep(Duration::from_secs(130)).await;

    // Expiry follows the wall clock.
    std::thread::sleep(Duration::from_millis((expires_at_ms + 1).saturating_sub(unix_ms())));
    sleep(Duration::from_secs(130)).await;
    assert!(volume.data_bytes().await < MB / 8 && count(&store).await == 100);
    volume.take_calls();
    sleep(Duration::from_secs(1200)).await;
    assert!(volume.take_calls() <= 10);
}

#[tokio::test(start_paused = true)]
async fn a_rewrite_that_does_not_fit_leaves_nothing_behind_and_holds_up_no_other_work() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 5000, 2, value(1000, None)).await;
    let bytes = volume.data_bytes().await;
    volume.state.lock().data_limit = Some(bytes + 5 * MB / 2);
    write_all(&store, 0..500, None).await;
    assert!(is_full(store.reclaim().await));
    assert!(volume.data_bytes().await < bytes + MB / 10 && count(&store).await == 4500);

    write_all(&store, 500..4000, None).await;
    store.reclaim().await.unwrap();
    assert!(volume.data_bytes().await < 6 * MB / 5 && count(&store).await == 1000);
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_cannot_flush_says_why_serves_reads_and_goes_on_by_itself() {
    for refused in [".sst", ".manifest"] {
        let (volume, writer) = TestStore::start().await;
        let store = writer.open(false, &[]).await.unwrap();
        fill(&store, 100, 2, value(1000, None)).await;
        volume.state.lock().refused = Some(Box::new(move |path| path.ends_with(refused)));
        write_all(&store, 100..200, value(1000, None)).await;
        for _ in 0..3 {
            assert!(is_full(timeout(LEASE * 5, store.flush()).await.unwrap()), "{refused}");
            assert!(store.get(&key(1)).await.unwrap().is_some() && count(&store).await == 200);
            sleep(Duration::from_secs(100)).await;
        }
        volume.state.lock().refused = None;
        store.flush().await.unwrap();

        volume.state.lock().refused = Some(Box::new(move |path| path.ends_with(refused)));
        write_all(&store, 0..1, value(1000, None)).await;
        assert!(is_full(store.flush().await));
        timeout(LEASE * 5, store.close()).await.unwrap();
        volume.state.lock().refused = None;
        assert_eq!(count(&writer.open(true, &[]).await.unwrap()).await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rewrite_that_takes_many_minutes_ends_whether_it_writes_rows_or_not() {
    for live in [4000, 0] {
        let (volume, writer) = TestStore::start().await;
        let store = writer.open(false, &[]).await.unwrap();
        fill(&store, 8000, 2, value(1000, None)).await;
        write_all(&store, live..8000, None).await;
        store.flush().await.unwrap();
        volume.state.lock().data_delay = Duration::from_secs(5);
        store.reclaim().await.unwrap();
        assert!(volume.data_bytes().await <= live * 1100, "{live}");
    }
}

#[tokio::test(start_paused = true)]
async fn dead_files_that_a_listing_left_out_go_later_while_room_is_short() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 1000, 2, value(1000, None)).await;
    write_all(&store, 0..1000, None).await;
    volume.state.lock().unlisted = Some(Box::new(|path| path.ends_with(".sst")));
    store.reclaim().await.unwrap();
    assert!(volume.data_bytes().await > MB);
    volume.state.lock().unlisted = None;
    sleep(Duration::from_secs(130)).await;
    assert_eq!(volume.data_bytes().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_trickle_of_writes_does_not_keep_deleted_rows() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 4000, 6, value(1000, None)).await;
    sleep(Duration::from_secs(10)).await;
    write_all(&store, 0..4000, None).await;
    for _ in 0..70 {
        fill(&store, 1, 1, value(10, None)).await;
        sleep(Duration::from_secs(30)).await;
    }
    assert!(volume.data_bytes().await < MB / 10);
}
