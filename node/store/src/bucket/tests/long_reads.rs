//! Scans, backups and merges of much data, on a volume that takes 30 ms a call in simulated time.

use tokio::time::Instant;

use super::test_store::{TestStore, fill, key, value, write_all};
use super::*;
use crate::pins;

const DELAY: Duration = Duration::from_millis(30);
const MINUTE: Duration = Duration::from_secs(60);
/// Of 1,000 bytes each.
const KEYS: u64 = 20_000;

/// Opens buckets with empty caches, as one node does.
async fn open_all(writer: &Writer, count: u64, memory: u64, created: bool) -> Vec<Buffered> {
    let budget = Budget::new(ByteSize::mebibytes(memory), None).unwrap();
    let (databases, mut stores) =
        (Arc::new(Databases::new(writer.volume.clone(), &budget)), vec![]);
    for id in (0..count).map(BucketId) {
        let bucket = Bucket { id, created, ..Table::default().buckets[0].clone() };
        let (databases, log, range) = (databases.clone(), writer.log.clone(), Default::default());
        stores.push(Buffered::open(databases, log, &bucket, &range, &[]).await.unwrap());
    }
    stores
}

async fn rows_at(writer: &Writer, checkpoint: &str, read_ahead_bytes: usize) -> usize {
    let stored = StoredBucket::new(&writer.volume, BucketId(0));
    let rows = stored.rows(Some(checkpoint), all_of(Kind::Object), read_ahead_bytes).await.unwrap();
    rows.map(Result::unwrap).count().await
}

async fn checkpoint(store: &Buffered) -> String {
    store.flush().await.unwrap();
    store.checkpoint().await.unwrap().id
}

#[tokio::test(start_paused = true)]
async fn a_cold_scan_of_20_mb_makes_few_large_reads_side_by_side() {
    for (buckets, files) in [(16, 9), (1, 40)] {
        let (volume, writer) = TestStore::start().await;
        for store in open_all(&writer, buckets, 256, false).await {
            fill(&store, KEYS / buckets, files, value(1000, None)).await;
            sleep(LEASE).await;
            store.close().await;
        }
        let stores = open_all(&writer, buckets, 256, true).await;
        volume.state.lock().delay = DELAY;
        volume.take_calls();
        let (began, mut rows) = (Instant::now(), 0);
        for store in &stores {
            let mut rest = Some(all_of(Kind::Object));
            while let Some(range) = rest {
                let page = store.scan(range.clone(), 1000, 512 << 10).await.unwrap();
                rows += page.rows.len() as u64;
                rest = page.next.map(|next| next..range.end);
            }
        }
        let (time, calls) = (began.elapsed(), volume.take_calls());
        println!("{buckets} buckets: {time:?}, {calls} calls");
        assert!(rows == KEYS && time < Duration::from_secs(5) && calls < 500);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backup_and_a_merge_of_20_mb_make_few_large_reads_side_by_side() {
    let (volume, writer) = TestStore::start().await;
    let store = open_all(&writer, 1, 256, false).await.remove(0);
    fill(&store, KEYS, 40, value(1000, None)).await;
    sleep(LEASE * 5).await;
    pins::set(&writer.volume, 1).await.unwrap();
    let checkpoint = checkpoint(&store).await;
    write_all(&store, 0..KEYS / 10, None).await;
    sleep(LEASE).await;
    volume.state.lock().delay = DELAY;

    let began = Instant::now();
    assert_eq!(rows_at(&writer, &checkpoint, 2750 << 10).await as u64, KEYS);
    let read = began.elapsed();
    store.reclaim().await.unwrap();
    let merged = began.elapsed() - read;
    println!("read in {read:?}, and merged in {merged:?}");
    // Much of that is for opening the bucket, and for the compactor's own records.
    assert!(read < Duration::from_secs(1) && merged < Duration::from_secs(8));
    assert!(store.size_bytes() < 19_500_000);
}

#[tokio::test(start_paused = true)]
async fn a_scan_keeps_its_files_however_long_it_takes() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    fill(&store, 3000, 2, value(1000, None)).await;
    let database = store.database();
    let snapshot = database.snapshot().unwrap();
    let mut cursor = database
        .scan(&snapshot, all_of(Kind::Object), packs::Sources::plain(all_of(Kind::Object)), false)
        .await
        .unwrap();

    for _ in 0..2 {
        fill(&store, 3000, 12, None).await;
        sleep(MINUTE * 15).await;
    }
    for number in 0..3000 {
        assert_eq!(cursor.next().await.unwrap().unwrap().0, key(number));
    }
    drop((cursor, snapshot));
    fill(&store, 1, 1, None).await;
    sleep(MINUTE * 3).await;
    assert!(volume.data_bytes().await < 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_backups_checkpoint_lasts_as_long_as_its_pin_whatever_the_owners_clock_says() {
    let (volume, writer) = TestStore::start().await;
    let store = writer.open(false, &[]).await.unwrap();
    // The bucket's clock follows simulated time, and so gets ahead of the wall clock.
    sleep(MINUTE * 20).await;
    fill(&store, 3000, 2, value(1000, None)).await;
    store.close().await;
    let store = writer.open(true, &[]).await.unwrap();
    pins::set(&writer.volume, 1).await.unwrap();
    let checkpoint = checkpoint(&store).await;

    volume.state.lock().unlisted = Some(Box::new(|path| path.starts_with("pins")));
    for _ in 0..4 {
        fill(&store, 3000, 6, None).await;
        sleep(MINUTE * 5).await;
        pins::set(&writer.volume, 1).await.unwrap();
    }
    assert_eq!(rows_at(&writer, &checkpoint, 1 << 20).await, 3000);

    pins::remove(&writer.volume, 1).await.unwrap();
    sleep(MINUTE * 3).await;
    assert!(volume.data_bytes().await < 100_000);
}
