use std::sync::Arc;
use std::time::Duration;

use atoll_api::VolumeLocation;
use atoll_core::RowList;
use atoll_core::log::{Ticket, encode_commit};
use atoll_core::stored::LogEntry;
use atoll_placement::{BucketId, NodeId, SealedLog};
use bytes::Bytes;
use futures::{FutureExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use prost::Message;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::files::{annex_path, folder, seal_entry, slot_path};
use super::*;
use crate::{StorageError, Volume};

const NODE: NodeId = NodeId(1);
const BUCKET: BucketId = BucketId(3);
const LEASE: Duration = Duration::from_secs(2);

async fn start() -> (Volume, Arc<Log>, JoinHandle<()>) {
    start_on(Volume::in_memory().await)
}

fn start_on(volume: Volume) -> (Volume, Arc<Log>, JoinHandle<()>) {
    let log = Arc::<Log>::default();
    let appender = Appender::for_test(log.clone(), volume.clone(), NODE, LEASE);
    (volume, log, tokio::spawn(async move { appender.run().await }))
}

async fn at_distance(files: &Arc<InMemory>, ms: u64) -> Volume {
    let wait = Duration::from_millis(ms);
    let config =
        ThrottleConfig { wait_put_per_call: wait, wait_get_per_call: wait, ..Default::default() };
    Volume::over(Arc::new(ThrottledStore::new(files.clone(), config))).await.unwrap()
}

fn commit(version: u64) -> Vec<u8> {
    let (mut rows, mut entry) = (RowList::default(), Vec::new());
    rows.push(b"k", None);
    encode_commit(&mut entry, BUCKET, version, rows.encoded(0..rows.end()));
    entry
}

async fn sealed(volume: &Volume) -> SealedLog {
    SealedLog { node: NODE, seal_slot: seal(volume, NODE).await.unwrap(), lease: LEASE }
}

async fn versions(volume: &Volume, log: SealedLog) -> Result<Vec<u64>, StorageError> {
    let versions = |entry: LogEntry| Vec::from_iter(entry.commits.iter().map(|own| own.version));
    Replay::of(volume, log).await?.entries(volume).map_ok(versions).try_concat().await
}

#[tokio::test(start_paused = true)]
async fn waiting_commits_share_one_entry() {
    let (volume, log, _writer) = start().await;
    let last = (1..=100).map(|version| log.append(&commit(version))).max().unwrap();
    log.until_durable(last).await;
    assert_eq!(volume.numbered(&folder(NODE)).await.unwrap(), [0]);
    assert_eq!(versions(&volume, sealed(&volume).await).await.unwrap(), Vec::from_iter(1..=100));
}

#[tokio::test(start_paused = true)]
async fn a_sealed_log_acknowledges_nothing_even_after_it_is_collected() {
    let (volume, log, writer) = start().await;
    log.until_durable(log.append(&commit(1))).await;
    let sealed_log = sealed(&volume).await;
    assert!(has_first_entry(&volume, NODE).await.unwrap());
    collect(&volume, sealed_log).await.unwrap();
    assert_eq!(sealed(&volume).await, sealed_log, "a second sealer finds the same seal");
    assert!(!has_first_entry(&volume, NODE).await.unwrap(), "its node cannot join again");

    let late = log.append(&commit(2));
    writer.await.unwrap();
    assert!(log.until_durable(late).now_or_never().is_none());
    sleep(LEASE).await;
    assert!(!log.lease.is_valid());
}

#[tokio::test(start_paused = true)]
async fn an_idle_log_keeps_its_lease_and_all_that_is_not_flushed() {
    let (volume, log, _writer) = start().await;
    log.until_durable(log.append(&commit(1))).await;
    log.until_durable(log.append(&commit(2))).await;
    log.keep_from(Some(Ticket(2)));
    sleep(LEASE * 20).await;
    assert!(log.lease.is_valid());
    assert_eq!(versions(&volume, sealed(&volume).await).await.unwrap(), [2]);
}

#[tokio::test(start_paused = true)]
async fn flushed_entries_are_collected_and_the_seal_still_lands_at_the_end() {
    let (volume, log, writer) = start().await;
    for version in 1..=100 {
        log.until_durable(log.append(&commit(version))).await;
    }
    log.keep_from(None);
    sleep(LEASE).await;
    let mut slots = volume.numbered(&folder(NODE)).await.unwrap();
    slots.retain(|slot| ![0, 0o100, 0o110, 0o120, 0o130].contains(slot));
    assert!(slots.len() < 10, "beside the landmarks it has {slots:?}");
    assert!(sealed(&volume).await.seal_slot > 100);
    writer.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_missing_entry_is_damage() {
    let (volume, log, _writer) = start().await;
    for version in 1..=3 {
        log.until_durable(log.append(&commit(version))).await;
    }
    volume.delete(vec![slot_path(NODE, 1)]).await.unwrap();
    let error = versions(&volume, sealed(&volume).await).await.unwrap_err();
    assert!(matches!(error, StorageError::Damaged { .. }), "{error}");
}

/// Lays out a log as its writer leaves it, with `end` slots of which those before `collected` are spent.
async fn lay_out(collected: u64, end: u64) -> Volume {
    let volume = Volume::in_memory().await;
    let entry = LogEntry { keeps_landmarks: true, ..LogEntry::default() }.encode_to_vec();
    for slot in collector::landmarks(collected).into_iter().chain(collected..end) {
        volume.write(&slot_path(NODE, slot), entry.clone().into()).await.unwrap();
    }
    volume
}

#[tokio::test(start_paused = true)]
async fn the_seal_lands_at_the_end_however_much_is_collected() {
    let ends = [1, 2, 8, 9, 63, 64, 65, 512, 513, 0o2317, 0o77777, 0o100000, 0o1234567012];
    for (end, kept) in ends.into_iter().flat_map(|end| [(end, 1), (end, 9), (end, 100)]) {
        let volume = lay_out(u64::saturating_sub(end, kept) / 8 * 8, end).await;
        assert_eq!(seal(&volume, NODE).await.unwrap(), end);
        assert_eq!(seal(&volume, NODE).await.unwrap(), end, "a second sealer agrees");
        check_seal(&volume, NODE, Some(end)).await.unwrap();
        collect(&volume, SealedLog { node: NODE, seal_slot: end, lease: LEASE }).await.unwrap();
        assert_eq!(volume.numbered(&folder(NODE)).await.unwrap(), [end]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hole_of_any_size_is_not_taken_for_the_end() {
    for (hole, end) in [(1..2, 3), (8..9, 12), (64..65, 70), (64..100, 110), (1..60, 62)] {
        let volume = lay_out(0, end).await;
        volume.delete(hole.map(|slot| slot_path(NODE, slot)).collect()).await.unwrap();
        assert_eq!(seal(&volume, NODE).await.unwrap(), end);
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_without_landmarks_is_sealed_at_its_end() {
    let volume = Volume::in_memory().await;
    assert!(seal(&volume, NODE).await.is_err(), "an empty listing is not believed");
    for slot in 40..45 {
        volume.write(&slot_path(NODE, slot), Bytes::new()).await.unwrap();
    }
    assert_eq!(seal(&volume, NODE).await.unwrap(), 45);
}

#[tokio::test(start_paused = true)]
async fn a_log_that_was_sealed_too_early_is_named() {
    let volume = Volume::in_memory().await;
    volume.write(&slot_path(NODE, 0), seal_entry()).await.unwrap();
    volume.write(&slot_path(NODE, 40), Bytes::new()).await.unwrap();
    for in_table in [Some(0), None] {
        let error = check_seal(&volume, NODE, in_table).await.unwrap_err().to_string();
        assert!(error.contains("sealed in slot 0, but has entries up to slot 40"), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_landmark_keeps_no_data() {
    let (volume, log, _writer) = start().await;
    for version in 1..=100 {
        log.until_durable(log.append(&commit(version))).await;
    }
    log.keep_from(None);
    sleep(LEASE * 10).await;
    for slot in volume.numbered(&folder(NODE)).await.unwrap() {
        let entry = LogEntry::decode(volume.read_required(&slot_path(NODE, slot)).await.unwrap());
        assert!(entry.unwrap().commits.is_empty(), "slot {slot}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_busy_log_is_sealed_within_a_few_round_trips() {
    let files = Arc::default();
    let (near, far) = (at_distance(&files, 1).await, at_distance(&files, 30).await);
    let (_, log, _writer) = start_on(near);
    let write = async {
        for version in 1.. {
            log.until_durable(log.append(&commit(version))).await;
        }
    };
    let sealer = async {
        sleep(Duration::from_millis(700)).await;
        tokio::time::timeout(Duration::from_millis(30 * 30), sealed(&far)).await.unwrap()
    };
    let sealed_log = tokio::select! {
        sealed_log = sealer => sealed_log,
        _ = write => unreachable!(),
    };
    assert_eq!(versions(&far, sealed_log).await.unwrap(), Vec::from_iter(1..=log.stored().0));
}

#[tokio::test(start_paused = true)]
async fn appends_overlap_so_that_a_commit_waits_for_little_more_than_one_round_trip() {
    let (volume, log, _writer) = start_on(at_distance(&Arc::default(), 30).await);
    let mut waits = Vec::new();
    for version in 1..=200 {
        let (log, ticket, began) = (log.clone(), log.append(&commit(version)), Instant::now());
        waits.push(tokio::spawn(async move {
            log.until_durable(ticket).map(|()| began.elapsed()).await
        }));
        sleep(Duration::from_millis(7)).await;
    }
    for wait in waits.split_off(100) {
        assert!(wait.await.unwrap() <= Duration::from_millis(45));
    }
    assert_eq!(versions(&volume, sealed(&volume).await).await.unwrap(), Vec::from_iter(1..=200));
}

#[tokio::test(start_paused = true)]
async fn the_log_ends_at_a_slot_that_was_in_flight_and_stayed_empty() {
    for (hole, end) in [(5, 7), (7, 10), (8, 10), (63, 66)] {
        let volume = lay_out(0, hole).await;
        for slot in hole + 1..end {
            let entry = LogEntry { slots_in_flight: (slot - hole) as u32, ..LogEntry::default() };
            volume.write(&slot_path(NODE, slot), entry.encode_to_vec().into()).await.unwrap();
        }
        assert_eq!(
            needed_entries(&volume, NODE)
                .await
                .unwrap()
                .entries(&volume)
                .try_collect::<Vec<_>>()
                .await
                .unwrap()
                .len() as u64,
            hole
        );
        let log = sealed(&volume).await;
        assert_eq!((log.seal_slot, sealed(&volume).await), (hole, log));
        check_seal(&volume, NODE, Some(hole)).await.unwrap();
        collect(&volume, log).await.unwrap();
        assert_eq!(volume.numbered(&folder(NODE)).await.unwrap(), [hole]);
    }
}

/// A busy log in a folder that counts as a local disk, whatever holds it.
async fn on_a_local_disk(commits: u64) -> (tempfile::TempDir, Volume, Arc<Log>, JoinHandle<()>) {
    let folder = tempfile::tempdir().unwrap();
    let volume = Volume::open(&VolumeLocation::Folder(folder.path().into())).await.unwrap();
    let disk = Arc::new(crate::local_disk::LocalFolder(folder.path().into()));
    let (volume, log, writer) = start_on(volume.on_local_disk(disk));
    for version in 1..=commits {
        log.until_durable(log.append(&commit(version))).await;
    }
    (folder, volume, log, writer)
}

// Tokio does not advance a paused clock while a call to the disk is under way.
#[tokio::test(start_paused = true)]
async fn a_busy_log_on_a_local_disk_appends_to_one_file_and_a_seal_stops_it() {
    let (_folder, volume, log, writer) = on_a_local_disk(50).await;
    assert!(volume.numbered(&folder(NODE)).await.unwrap().len() <= 3);
    let sealed_log = sealed(&volume).await;
    assert_eq!(versions(&volume, sealed_log).await.unwrap(), Vec::from_iter(1..=50));

    let late = log.append(&commit(51));
    writer.await.unwrap();
    assert!(log.until_durable(late).now_or_never().is_none());
    let again = versions(&volume, sealed_log).await.unwrap();
    assert_eq!(again, Vec::from_iter(1..=50), "every bucket replays the same entries");
    collect(&volume, sealed_log).await.unwrap();
    assert_eq!(volume.files(&folder(NODE)).try_collect::<Vec<_>>().await.unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_earlier_copy_in_the_place_of_an_annex_is_damage_if_an_entry_follows() {
    let (folder, volume, log, _writer) = on_a_local_disk(10).await;
    let slot = volume.numbered(&files::folder(NODE)).await.unwrap().into_iter().max().unwrap();
    let annex = folder.path().join(annex_path(NODE, slot).as_ref());
    let earlier = std::fs::read(&annex).unwrap();
    log.until_durable(log.append(&commit(11))).await;
    sleep(LEASE).await;
    std::fs::write(annex, earlier).unwrap();
    let error = versions(&volume, sealed(&volume).await).await.unwrap_err();
    assert!(error.to_string().contains("an entry before this one is missing"), "{error}");
}
