//! Deletes the slots of a running log that no replay needs, but for its landmarks.
//!
//! A *landmark* is a spent slot that stays, so that [a sealer](super::seal) finds the log's end
//! without a listing. They are slot 0 and the round numbers in base 8 that lead to the first slot
//! that is not collected. If that is 0o2310, they are 0o1000, 0o2000, 0o2100, 0o2200 and 0o2300.

use std::time::Duration;

use atoll_core::stored::LogEntry;
use atoll_placement::NodeId;
use bytes::Bytes;
use futures::future::try_join_all;
use prost::Message;
use tokio::sync::watch;
use tokio::time::sleep;

use super::files::{annex_path, sealing_path, slot_path};
use crate::numbered::{BASE, LEVELS};
use crate::{StorageError, Volume};

/// Slots are deleted at least this many at a time, since each pass costs a read.
const SLOTS_PER_COLLECTION: u64 = 16;
const RETRY: Duration = Duration::from_secs(1);

/// What the writer tells its collector after each append.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Spent {
    /// No replay needs the slots before this one.
    pub(super) before_slot: u64,
    /// From this slot up to that one, all are mere heartbeats.
    pub(super) idle_from_slot: u64,
}

/// Returns when someone has begun to seal the log.
pub(super) async fn keep_collecting(
    volume: &Volume,
    node: NodeId,
    mut spent: watch::Receiver<Spent>,
) {
    let mut collected = 0;
    loop {
        let enough = spent.wait_for(|spent| spent.before_slot >= collected + SLOTS_PER_COLLECTION);
        let Ok(spent) = enough.await.map(|spent| *spent) else { return };
        let end = spent.before_slot - spent.before_slot % BASE;
        let result = match volume.has(&sealing_path(node)).await {
            Ok(true) => return,
            Ok(false) => collect(volume, node, collected..end, spent.idle_from_slot).await,
            Err(error) => Err(error),
        };
        match result {
            Ok(()) => collected = end,
            Err(error) => {
                tracing::warn!(%error, "cannot collect the log");
                sleep(RETRY).await;
            }
        }
    }
}

async fn collect(
    volume: &Volume,
    node: NodeId,
    slots: std::ops::Range<u64>,
    idle_from_slot: u64,
) -> Result<(), StorageError> {
    let kept = landmarks(slots.end);
    let spent = landmarks(slots.start).into_iter().chain(slots.clone());
    let spent = spent.filter(|slot| !kept.contains(slot));
    let annexes =
        slots.clone().filter(|slot| volume.local_disk.is_some() && *slot <= idle_from_slot);
    let annexes = annexes.map(|slot| annex_path(node, slot));
    volume.delete(spent.map(|slot| slot_path(node, slot)).chain(annexes).collect()).await?;

    // A landmark stays for long, so it must not hold on to users' data.
    let blank = LogEntry { keeps_landmarks: true, ..LogEntry::default() };
    let blank = Bytes::from(blank.encode_to_vec());
    let filled = kept.into_iter().filter(|slot| (slots.start..idle_from_slot).contains(slot));
    let paths = Vec::from_iter(filled.map(|slot| slot_path(node, slot)));
    try_join_all(paths.iter().map(|path| volume.write(path, blank.clone()))).await.map(drop)
}

/// The slots that stay once those before `end` are collected.
pub(super) fn landmarks(end: u64) -> Vec<u64> {
    let at_level = |level| {
        let step = BASE.pow(level);
        (end - end % (step * BASE)..end).step_by(step as usize)
    };
    let mut slots = Vec::from_iter((0..LEVELS).flat_map(at_level));
    slots.sort_unstable();
    slots.dedup();
    slots
}
