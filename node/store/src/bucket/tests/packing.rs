//! Objects in packs read the same as plain ones, whatever shape their cells go through.

use atoll_core::rows::RowRange;
use atoll_runtime::budget::Packing;

use super::test_store::{TestStore, value};
use super::*;

type Model = BTreeMap<Bytes, Bytes>;

/// So small that a few hundred objects take a cell through all its shapes.
const SMALL: Packing = Packing { flush_rows: 1, cell_rows: 2, pack_bytes: 400 };
const CELL_HASHES: u64 = 1 << 50;

async fn open(
    writer: &Writer,
    bucket: &Bucket,
    range: &AddressRange,
    packing: Packing,
) -> Buffered {
    let budget = Budget { packing, ..Budget::new(ByteSize::mebibytes(64), None).unwrap() };
    let databases = Arc::new(Databases::new(writer.volume.clone(), &budget));
    Buffered::open(databases, writer.log.clone(), bucket, range, &[]).await.unwrap()
}

async fn open_whole(writer: &Writer, created: bool, packing: Packing) -> Buffered {
    let bucket = Bucket { created, ..Table::default().buckets[0].clone() };
    open(writer, &bucket, &AddressRange::default(), packing).await
}

/// The addresses lie in six cells, of which the later have ever more. Some share a directory.
fn address(number: u64) -> Address {
    let (cell, directory) = ((number / 12).checked_ilog2().map_or(0, |log| log + 1), number / 2);
    let within = directory.wrapping_mul(0x9e37_79b9_7f4a_7c15) % CELL_HASHES;
    Address { hash: u64::from(cell) * CELL_HASHES + within, key: number.to_string().into() }
}

const ADDRESSES: u64 = 12 << 5;

/// Writes or deletes a third of some objects, and flushes.
async fn churn(store: &Buffered, own: &[Address], model: &mut Model, rng: &mut StdRng) {
    let mut rows = Vec::new();
    for address in own.sample(rng, own.len() / 3 + 1) {
        let record = Record { version: rng.random(), ..Record::default() }.to_row_value();
        let (key, value) = (object_key(address), rng.random_bool(0.8).then_some(record));
        match value.clone() {
            Some(value) => model.insert(key.clone(), value),
            None => model.remove(&key),
        };
        rows.push(Row { key, value });
    }
    store.commit(rows).await;
    store.flush().await.unwrap();
}

async fn check(store: &Buffered, own: &[Address], model: &Model, rng: &mut StdRng) {
    let keys = Vec::from_iter(own.iter().map(object_key));
    for key in &keys {
        assert_eq!(store.get(key).await.unwrap().as_ref(), model.get(key));
    }
    let expected = keys.iter().filter_map(|key| Some((key.clone(), model.get(key)?.clone())));
    let expected = Model::from_iter(expected);
    assert_eq!(everything(store, rng.random_range(5..50)).await, expected);

    let Some([a, b]) = keys.sample_array(rng) else { return };
    let range: RowRange = a.clone().min(b.clone())..a.max(b);
    let expected = Vec::from_iter(expected.into_iter().filter(|(key, _)| range.contains(key)));
    assert_eq!(store.scan(range, 1000, usize::MAX).await.unwrap().rows, expected);
}

fn is_packed(layout: &Layout, cell: u64) -> bool {
    !layout.allows_cut(&Address::first_with(cell * CELL_HASHES + 1))
}

#[tokio::test(start_paused = true)]
async fn objects_match_a_model_while_their_cells_are_packed_divided_and_unpacked() {
    let (mut rng, volume, mut model) =
        (StdRng::seed_from_u64(3), Volume::in_memory().await, Model::new());
    let writer = Writer::start(&volume, 1);
    // The first objects are plain, as those of format 1 are.
    let mut store = open_whole(&writer, false, Packing { flush_rows: usize::MAX, ..SMALL }).await;
    let (mut all, mut last_was_packed) = (Vec::from_iter((0..ADDRESSES).map(address)), false);
    all.shuffle(&mut rng);
    for round in 1..=60 {
        let own = &all[..all.len().min(round * 8)];
        churn(&store, own, &mut model, &mut rng).await;
        check(&store, own, &model, &mut rng).await;
        last_was_packed |= is_packed(&store.layout().await, 5);
        sleep(Duration::from_secs(if round % 20 == 0 { 200 } else { 1 })).await;
        if round % 15 == 3 {
            store.close().await;
            store = open_whole(&writer, true, SMALL).await;
        }
    }
    let layout = store.layout().await;
    assert!(is_packed(&layout, 0) && last_was_packed && !is_packed(&layout, 5));

    let (stored, everything) = (StoredBucket::new(&volume, BucketId(0)), "\0".into().."~".into());
    let rows = stored.rows(None, everything, 1 << 20).await.unwrap();
    assert_eq!(rows.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter(model));
}

#[tokio::test(start_paused = true)]
async fn packed_objects_match_a_model_through_splits_and_merges() {
    let (mut rng, volume) = (StdRng::seed_from_u64(4), Volume::in_memory().await);
    let (writer, mut table, mut model) =
        (Writer::start(&volume, 1), Table::default(), Model::new());
    table.buckets.truncate(1);
    table.buckets[0].owner = Some(writer.id);
    let mut unpacked_for_cuts = 0;
    for round in 0..24 {
        let cut = match round % 4 {
            0 => Address::first_with(rng.random_range(1..4) * CELL_HASHES),
            _ => address(rng.random_range(0..96)),
        };
        for (index, bucket) in table.buckets.clone().into_iter().enumerate() {
            let range = table.range_of(&bucket);
            let store = open(&writer, &bucket, &range, SMALL).await;
            table.mark_recovered(bucket.tenancy().unwrap());
            let own = Vec::from_iter((0..96).map(address).filter(|own| range.contains(own)));
            check(&store, &own, &model, &mut rng).await;
            for _ in 0..if own.is_empty() { 0 } else { 4 } {
                churn(&store, &own, &mut model, &mut rng).await;
            }
            if round % 3 == 0 && range.contains(&cut) && range.start != cut {
                unpacked_for_cuts += usize::from(!store.layout().await.allows_cut(&cut));
                store.prepare_cuts(std::slice::from_ref(&cut));
                store.commit(vec![atoll_core::rows::no_change()]).await;
                store.flush().await.unwrap();
                assert!(store.layout().await.allows_cut(&cut));
                let pieces = [range.start, cut.clone()].map(|start| Piece { start, target: None });
                table.buckets[index].change = Some(Change::Split(pieces.into()));
            }
            sleep(Duration::from_secs(if round % 5 == 4 { 200 } else { 0 })).await;
            store.close().await;
        }
        if round % 3 == 2 {
            table.plan_merges(|_| true);
        }
        commit_changes(&mut table);
    }
    assert!(unpacked_for_cuts >= 3, "{unpacked_for_cuts}");
}

#[tokio::test(start_paused = true)]
async fn a_read_of_a_packed_object_fetches_only_from_the_newest_file_that_has_it() {
    let (volume, writer) = TestStore::start().await;
    let packing = Packing { pack_bytes: 32 << 10, ..SMALL };
    let store = open_whole(&writer, false, packing).await;
    let row = |number| Row { key: object_key(&address(number)), value: value(10, None) };
    for file in 0..5 {
        store.commit([0, 2 * file + 1, 2 * file + 2].map(row).into()).await;
        store.flush().await.unwrap();
    }
    assert!(is_packed(&store.layout().await, 0));
    for (number, calls) in [(0, 1), (3, 1), (11, 0)] {
        volume.take_calls();
        assert_eq!(store.get(&row(number).key).await.unwrap().is_some(), calls == 1);
        assert_eq!(volume.take_calls(), calls, "object {number}");
    }
}

#[tokio::test(start_paused = true)]
async fn deleted_and_expired_objects_leave_their_packs() {
    let (volume, writer) = TestStore::start().await;
    let store = open_whole(&writer, false, Packing { pack_bytes: 64 << 10, ..SMALL }).await;
    let write = async |numbers: std::ops::Range<u64>, value: Option<Bytes>| {
        let row = |number| Row { key: object_key(&address(number)), value: value.clone() };
        store.commit(numbers.map(row).collect()).await;
        store.reclaim().await.unwrap();
    };
    write(0..ADDRESSES, value(900, None)).await;
    assert!(is_packed(&store.layout().await, 5) && volume.data_bytes().await > 300_000);
    write(10..200, None).await;
    write(200..ADDRESSES, value(900, Some(1))).await;
    assert!(volume.data_bytes().await < 12_000 && everything(&store, 100).await.len() == 10);
}

#[tokio::test(start_paused = true)]
async fn a_cell_that_cannot_be_read_takes_writes_in_the_shape_that_it_has() {
    let (volume, writer) = TestStore::start().await;
    let store = open_whole(&writer, false, SMALL).await;
    let row = |number| Row { key: object_key(&address(number)), value: value(10, None) };
    store.commit(vec![row(0)]).await;
    store.flush().await.unwrap();

    volume.state.lock().not_found = Some(Box::new(|path| path.ends_with(".sst")));
    store.commit((1..5).map(row).collect()).await;
    store.flush().await.unwrap();
    volume.state.lock().not_found = None;
    assert!(!is_packed(&store.layout().await, 0) && everything(&store, 10).await.len() == 5);
}

#[tokio::test(start_paused = true)]
async fn a_large_directory_unpacks_its_cell_in_the_flush_that_brings_it() {
    let (_, writer) = TestStore::start().await;
    let store = open_whole(&writer, false, SMALL).await;
    let row = |address, bytes| Row { key: object_key(&address), value: value(bytes, None) };
    store.commit((0..4).map(|number| row(address(number), 10)).collect()).await;
    store.flush().await.unwrap();
    assert!(is_packed(&store.layout().await, 0));

    let file = |number: u8| row(Address { hash: 7, key: vec![number].into() }, 500);
    store.commit((0..20).map(file).collect()).await;
    store.flush().await.unwrap();
    assert!(!is_packed(&store.layout().await, 0) && everything(&store, 10).await.len() == 24);
}
