mod buffered;
mod long_reads;
mod pacing;
mod packing;
mod room;
mod test_store;
mod wrong_answers;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::quantity::ByteSize;
use atoll_core::rows::{
    Kind, Row, RowValue, all_of, intent_key, no_change, object_key, receipt_key,
};
use atoll_core::stored::Record;
use atoll_placement::{
    Address, AddressRange, Bucket, BucketId, Change, NodeId, Piece, SealedLog, Table,
};
use atoll_runtime::budget::Budget;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use rand::prelude::*;
use tokio::time::{sleep, timeout};

use self::buffered::Buffered;
use super::*;
use crate::log::{Appender, Log};
use crate::{StorageError, Volume};

const LEASE: Duration = Duration::from_secs(2);

/// A node, as far as storage goes.
struct Writer {
    id: NodeId,
    volume: Volume,
    log: Arc<Log>,
}

impl Writer {
    fn start(volume: &Volume, id: u64) -> Self {
        let (id, log) = (NodeId(id), Arc::<Log>::default());
        let appender = Appender::for_test(log.clone(), volume.clone(), id, LEASE);
        tokio::spawn(async move { appender.run().await });
        Self { id, volume: volume.clone(), log }
    }

    async fn open(&self, created: bool, logs: &[SealedLog]) -> Result<Buffered, StorageError> {
        let bucket = Bucket { created, ..Table::default().buckets[0].clone() };
        self.open_as(&bucket, &AddressRange::default(), logs).await
    }

    async fn open_as(
        &self,
        bucket: &Bucket,
        range: &AddressRange,
        logs: &[SealedLog],
    ) -> Result<Buffered, StorageError> {
        let budget = Budget::new(ByteSize::mebibytes(64), None).unwrap();
        let databases = Arc::new(Databases::new(self.volume.clone(), &budget));
        Buffered::open(databases, self.log.clone(), bucket, range, logs).await
    }

    async fn seal(&self) -> SealedLog {
        // Only a node that has appended is ever sealed.
        self.log.prove_unsealed().await;
        let seal_slot = crate::log::seal(&self.volume, self.id).await.unwrap();
        SealedLog { node: self.id, seal_slot, lease: LEASE }
    }
}

async fn write(store: &Buffered, key: impl AsRef<[u8]>, value: Option<Bytes>) -> u64 {
    let row = Row { key: Bytes::copy_from_slice(key.as_ref()), value };
    store.commit(vec![row]).await
}

async fn everything(store: &Buffered, max_rows: usize) -> BTreeMap<Bytes, Bytes> {
    let (mut range, mut rows) = (all_of(Kind::Object), BTreeMap::new());
    loop {
        let scanned = store.scan(range.clone(), max_rows, usize::MAX).await.unwrap();
        rows.extend(scanned.rows);
        let Some(next) = scanned.next else { return rows };
        range.start = next;
    }
}

/// Commits the planned splits and merges, as the buckets' owner would.
fn commit_changes(table: &mut Table) {
    let planned = table.buckets.iter().filter(|bucket| bucket.change.is_some());
    let planned = Vec::from_iter(planned.filter_map(Bucket::tenancy));
    planned.as_chunks().0.iter().for_each(|pair| table.merge(*pair));
    planned.into_iter().for_each(|tenancy| table.hand_over(tenancy));
}

#[tokio::test(start_paused = true)]
async fn rows_match_a_model_through_flushes_compactions_and_failovers() {
    let mut rng = StdRng::seed_from_u64(1);
    let volume = Volume::in_memory().await;
    let (mut model, mut logs, mut writes) = (BTreeMap::new(), Vec::new(), 0);
    for node in 0..5 {
        let writer = Writer::start(&volume, node);
        let store = writer.open(node > 0, &logs).await.unwrap();
        for _ in 0..600 {
            let key = format!("o{}", rng.random_range(0..60));
            let value = rng.random_bool(0.7).then(|| Bytes::from(writes.to_string()));
            writes += 1;
            assert_eq!(write(&store, &key, value.clone()).await, writes);
            match value {
                Some(value) => model.insert(Bytes::from(key), value),
                None => model.remove(key.as_bytes()),
            };
            if rng.random_bool(0.05) {
                assert_eq!(everything(&store, rng.random_range(1..9)).await, model);
            }
            if rng.random_bool(0.05) {
                store.flush().await.unwrap();
            }
        }
        logs.push(writer.seal().await);
    }
}

#[tokio::test(start_paused = true)]
async fn rows_match_a_model_through_splits_merges_and_the_collection_of_their_parents() {
    let (mut rng, volume) = (StdRng::seed_from_u64(2), Volume::in_memory().await);
    let (writer, mut table, mut model) =
        (Writer::start(&volume, 1), Table::default(), BTreeMap::new());
    table.buckets.truncate(1);
    table.buckets[0].owner = Some(writer.id);
    let address =
        |number: u8| Address { hash: 1 + u64::from(number / 8), key: vec![number].into() };
    let mut version_of = BTreeMap::new();
    for round in 0..40 {
        for bucket in table.buckets.clone() {
            let range = table.range_of(&bucket);
            let store = writer.open_as(&bucket, &range, &[]).await.unwrap();
            table.mark_recovered(bucket.tenancy().unwrap());
            let own =
                Vec::from_iter((0..64).map(address).filter(|address| range.contains(address)));
            let expected = own
                .iter()
                .map(object_key)
                .filter_map(|key| Some((key.clone(), model.get(&key).cloned()?)));
            assert_eq!(
                everything(&store, 100).await,
                BTreeMap::from_iter(expected),
                "round {round}"
            );

            for address in own.sample(&mut rng, 5) {
                let receipt = receipt_key(address, b"id");
                assert_eq!(
                    store.get(&receipt).await.unwrap().is_some(),
                    version_of.contains_key(address)
                );
                write(&store, receipt, Some("seen".into())).await;
                let (key, value) = (
                    object_key(address),
                    rng.random_bool(0.7).then(|| Bytes::from(format!("{round}"))),
                );
                let version = write(&store, &key, value.clone()).await;
                assert!(version_of.insert(address.clone(), version) < Some(version));
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
                store.flush().await.unwrap();
            }
            // Compaction and collection get their turn in some rounds.
            sleep(Duration::from_secs(if round % 4 == 3 { 800 } else { 0 })).await;
            store.close().await;
        }
        let cut = address(rng.random());
        match table.buckets.iter().rposition(|bucket| bucket.start < cut && cut.hash <= 8) {
            Some(index) if table.range_of(&table.buckets[index]).contains(&cut) => {
                let pieces = [table.buckets[index].start.clone(), cut]
                    .map(|start| Piece { start, target: None });
                table.buckets[index].change = Some(Change::Split(pieces.into()));
            }
            _ if round % 3 == 0 => table.plan_merges(|_| true),
            _ => {}
        }
        commit_changes(&mut table);
        collect_retired(&volume, &table).await.unwrap();
    }
    // Only the parents of the last round's buckets are still needed.
    let (retired, remaining) =
        (table.next_bucket.0 - 16, collect_retired(&volume, &table).await.unwrap());
    assert!(remaining <= 2 && retired > 20, "{remaining} of {retired} remain");
}

#[tokio::test(start_paused = true)]
async fn a_merge_that_was_cut_short_is_made_again_whichever_parents_were_written() {
    for written in 0..=2 {
        let volume = Volume::in_memory().await;
        let writer = Writer::start(&volume, 1);
        let child = |id, parents: &[u64]| Bucket {
            id: BucketId(id),
            made_from: parents.iter().copied().map(BucketId).collect(),
            ..Table::default().buckets[0].clone()
        };
        let keys = [1, 2].map(|hash| object_key(&Address { hash, key: "k".into() }));
        let root = writer.open(false, &[]).await.unwrap();
        for key in &keys {
            write(&root, key, Some("v".into())).await;
        }
        root.flush().await.unwrap();
        for (index, key) in (0..).zip(&keys) {
            let range = Address::first_with(index + 1).rest_of_directory();
            let half = writer.open_as(&child(20 + index, &[0]), &range, &[]).await.unwrap();
            if index < written {
                write(&half, key, Some("v".into())).await;
                half.flush().await.unwrap();
            }
            half.close().await;
        }

        let (merged, range) = (child(22, &[20, 21]), AddressRange::default());
        lineage::make(&root.databases, merged.id, &merged.made_from, &range).await.unwrap();
        let manifests = volume.store().list(Some(&"buckets/22/manifest".into()));
        let last = manifests.collect::<Vec<_>>().await.pop().unwrap().unwrap().location;
        volume.delete(vec![last]).await.unwrap();

        let store = writer.open_as(&merged, &range, &[]).await.unwrap();
        assert_eq!(Vec::from_iter(everything(&store, 10).await.into_keys()), keys);
    }
}

#[tokio::test(start_paused = true)]
async fn buckets_merge_after_transactions_and_commits_that_changed_nothing() {
    let volume = Volume::in_memory().await;
    let (writer, mut last_version) = (Writer::start(&volume, 1), 0);
    let bucket = |id, parents: &[u64]| Bucket {
        id: BucketId(id),
        made_from: parents.iter().copied().map(BucketId).collect(),
        ..Table::default().buckets[0].clone()
    };
    let addresses = [1, 2].map(|hash| Address { hash, key: "k".into() });
    for (id, address) in (20..).zip(&addresses) {
        let range = Address::first_with(address.hash).rest_of_directory();
        let half = writer.open_as(&bucket(id, &[]), &range, &[]).await.unwrap();
        write(&half, object_key(address), Some("v".into())).await;
        half.flush().await.unwrap();
        write(&half, intent_key(address), None).await;
        last_version = write(&half, no_change().key, None).await;
        half.flush().await.unwrap();
        half.close().await;
    }

    let (range, keys) = (AddressRange::default(), addresses.each_ref().map(object_key));
    let merged = writer.open_as(&bucket(22, &[20, 21]), &range, &[]).await.unwrap();
    assert_eq!(Vec::from_iter(everything(&merged, 10).await.into_keys()), keys);
    assert!(write(&merged, &keys[0], None).await > last_version);
}

#[tokio::test(start_paused = true)]
async fn a_former_owner_that_opens_late_does_not_fence_its_successor() {
    let volume = Volume::in_memory().await;
    let (former, successor) = (Writer::start(&volume, 1), Writer::start(&volume, 2));
    let store = successor.open(false, &[former.seal().await]).await.unwrap();

    assert!(timeout(LEASE * 5, former.open(false, &[])).await.is_err());

    write(&store, "ok", Some("v".into())).await;
    store.flush().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_damaged_manifest_and_a_missing_bucket_are_named() {
    let volume = Volume::in_memory().await;
    let writer = Writer::start(&volume, 1);
    let error = writer.open(true, &[]).await.err().unwrap();
    assert!(error.to_string().contains("buckets/0: the bucket's files are missing"), "{error}");

    writer.open(false, &[]).await.unwrap().close().await;
    let files = volume.store();
    let last = files.list(Some(&"buckets/0/manifest".into())).collect::<Vec<_>>().await.pop();
    let path = last.unwrap().unwrap().location;
    let mut file = files.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
    file[40] ^= 1;
    files.put(&path, file.into()).await.unwrap();
    let error = writer.open(true, &[]).await.err().unwrap();
    assert!(error.to_string().contains(&format!("damaged: {path}: the checksum")), "{error}");
}

#[tokio::test(start_paused = true)]
async fn compaction_removes_an_expired_object_with_its_earlier_value() {
    let writer = Writer::start(&Volume::in_memory().await, 1);
    let store = writer.open(false, &[]).await.unwrap();
    let record = |expires_at_ms| Some(Record { expires_at_ms, ..Record::default() }.to_row_value());
    for (key, expiry) in [("old", None), ("old", Some(1))].into_iter().chain([("other", None); 6]) {
        write(&store, key, record(expiry)).await;
        store.flush().await.unwrap();
    }
    sleep(Duration::from_secs(5)).await;
    assert_eq!(Vec::from_iter(everything(&store, 10).await.into_keys()), ["other"]);
}

#[tokio::test(start_paused = true)]
async fn the_files_that_compaction_replaced_are_deleted() {
    let volume = Volume::in_memory().await;
    let store = Writer::start(&volume, 1).open(false, &[]).await.unwrap();
    for round in 0..100 {
        write(&store, "ok", Some(vec![round; 100_000].into())).await;
        store.flush().await.unwrap();
    }
    sleep(Duration::from_secs(13 * 60)).await;

    let files: Vec<_> = volume.store().list(Some(&"buckets".into())).try_collect().await.unwrap();
    let bytes: u64 = files.iter().map(|file| file.size).sum();
    assert!(files.len() < 30 && bytes < 2_000_000, "{} files of {bytes} bytes", files.len());
    assert_eq!(store.get(b"ok").await.unwrap().unwrap()[0], 99);
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_cannot_compact_says_so_and_goes_on_once_it_is_repaired() {
    let volume = Volume::in_memory().await;
    let store = Writer::start(&volume, 1).open(false, &[]).await.unwrap();
    let flush_one = async || {
        write(&store, "ok", Some("v".into())).await;
        store.flush().await
    };
    flush_one().await.unwrap();
    let files = volume.store();
    let path =
        files.list(Some(&"buckets/0/compacted".into())).next().await.unwrap().unwrap().location;
    let whole = files.get(&path).await.unwrap().bytes().await.unwrap();
    files.put(&path, [b"!", &whole[1..]].concat().into()).await.unwrap();

    let error = loop {
        if let Err(error) = timeout(LEASE * 30, flush_one()).await.unwrap() {
            break error.to_string();
        }
    };
    assert!(error.contains("buckets/0"), "{error}");

    files.put(&path, whole.into()).await.unwrap();
    sleep(LEASE * 5).await;
    flush_one().await.unwrap();
}
