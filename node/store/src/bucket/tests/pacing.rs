//! Steady writes to a slow volume, in simulated time.

use tokio::time::Instant;

use super::test_store::{TestStore, value, write_all};
use super::*;

#[tokio::test(start_paused = true)]
async fn no_flush_waits_for_a_long_merge() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    volume.state.lock().delay = Duration::from_millis(50);
    let (began, mut slowest) = (Instant::now(), Duration::ZERO);
    // The last runs take about half a minute to merge.
    for flush in 0..300 {
        write_all(&store, (flush..4500).step_by(300), value(16_000, None)).await;
        let flush_began = Instant::now();
        store.flush().await.unwrap();
        slowest = slowest.max(flush_began.elapsed());
    }
    println!("{:?} in all, and {slowest:?} at most", began.elapsed());
    assert!(slowest < Duration::from_millis(1500));
    assert_eq!(everything(&store, 100).await.len(), 4500);
}

#[tokio::test(start_paused = true)]
async fn runs_are_merged_also_when_large_and_small_ones_take_turns() {
    let (_, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    for flush in 0..600 {
        let bytes = if flush / 6 % 2 == 0 { 10 } else { 5000 };
        write_all(&store, flush..=flush, value(bytes, None)).await;
        timeout(Duration::from_millis(100), store.flush()).await.unwrap().unwrap();
        sleep(Duration::from_millis(500)).await;
    }
}
