//! Seals a node's log, so that no append succeeds again.
//!
//! The seal must go into the first slot that was never written. A collected slot is empty too, and
//! a seal there would stop nothing and cut acknowledged commits off. Neither a listing nor a
//! `NotFound` may decide that, since either can be wrong. Only create-if-absent does.
//!
//! So the sealer also puts a *fence*, which is one more seal, into the next multiple of each power
//! of 8. If the writer had passed its guess and collected that slot, one of those would be a
//! [landmark](super::collector), and creating it would fail. Fences also stop a busy writer, which
//! the sealer would otherwise chase.
//!
//! Appends overlap, so the last entry may lie beyond a slot that is still empty. Each entry says how
//! many slots before it were in flight. The log ends at the first of those that the sealer can fill.

use std::time::Duration;

use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::LogEntry;
use atoll_placement::NodeId;
use bytes::Bytes;
use tokio::time::timeout;

use super::files::{folder, seal_entry, sealing_path, slot_path};
use crate::numbered::{BASE, descend, highest, round_ups};
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// A listing only helps to find damage, so a failover does not wait long for one.
const LISTING_PATIENCE: Duration = Duration::from_millis(250);

/// Returns the slot of the seal. The node must have appended once, as every member has.
pub async fn seal(volume: &Volume, node: NodeId) -> Result<u64, StorageError> {
    if sabotage::has_removed(Safeguard::Seal) {
        return Ok(volume.numbered(&folder(node)).await?.into_iter().max().map_or(0, |n| n + 1));
    }
    let (first, sealing) = (slot_path(node, 0), sealing_path(node));
    let (claim, told) =
        tokio::join!(volume.create(&first, seal_entry()), volume.write(&sealing, Bytes::new()));
    told?;
    let keeps_landmarks = match claim {
        Ok(Claim::Lost(entry)) => decode::<LogEntry>(&first, entry)?.keeps_landmarks,
        Ok(Claim::Won) => false,
        // A log without landmarks that still has its first slot has all the others too.
        Err(StorageError::Damaged { .. }) => true,
        Err(error) => return Err(error),
    };
    if !keeps_landmarks {
        return seal_by_listing(volume, node).await;
    }
    let mut last = 0;
    let is_passed = |slot| async move { Ok(!put_seal(volume, node, slot).await?) };
    loop {
        let passed = match highest(round_ups(last), is_passed).await? {
            None => entry_past_a_hole(volume, node, last).await?,
            passed => passed,
        };
        let Some(passed) = passed else { return seal_in_flight(volume, node, last).await };
        last = descend(passed, |slot| holds_entry(volume, node, slot)).await?;
    }
}

/// Seals the first empty slot among those that were in flight with `last`. The slot after `last` must
/// hold a seal already.
async fn seal_in_flight(volume: &Volume, node: NodeId, last: u64) -> Result<u64, StorageError> {
    let first = match first_in_flight(volume, node, last).await {
        // Damage is for the replay to report. It must not hold up the failover.
        Err(StorageError::Damaged { .. }) => last,
        first => first?,
    };
    for slot in first..last {
        if put_seal(volume, node, slot).await? {
            return Ok(slot);
        }
    }
    Ok(last + 1)
}

/// All slots before the one that this returns were on the volume when the entry in `slot` was sent.
pub(super) async fn first_in_flight(
    volume: &Volume,
    node: NodeId,
    slot: u64,
) -> Result<u64, StorageError> {
    let path = slot_path(node, slot);
    let entry: LogEntry = decode(&path, volume.read_required(&path).await?)?;
    Ok(slot.saturating_sub(entry.slots_in_flight.into()))
}

/// Whether a log's first slot holds an entry, as it does from its first append until it is collected.
pub async fn has_first_entry(volume: &Volume, node: NodeId) -> Result<bool, StorageError> {
    holds_entry(volume, node, 0).await
}

/// A file that someone has deleted looks like the log's end. If a later entry shows, the sealer goes
/// on from there, and the replay reports the hole.
async fn entry_past_a_hole(
    volume: &Volume,
    node: NodeId,
    last: u64,
) -> Result<Option<u64>, StorageError> {
    let (folder, fences) = (folder(node), round_ups(last));
    let holds_entry = |slot| holds_entry(volume, node, slot);
    let (near, listed) = tokio::join!(
        highest((last + 2..last + 2 + BASE).collect(), holds_entry),
        timeout(LISTING_PATIENCE, volume.numbered(&folder))
    );
    let listed = listed.into_iter().flatten().flatten();
    let far = listed.filter(|slot| *slot > last && !fences.contains(slot)).max();
    Ok(near?.max(highest(far.into_iter().collect(), holds_entry).await?))
}

/// Seals a log without landmarks, which is one of release 0.1 or one that is collected. Its writer
/// looks for the file `sealing` before it deletes, so no slot after a listed entry has been deleted.
async fn seal_by_listing(volume: &Volume, node: NodeId) -> Result<u64, StorageError> {
    let slots = volume.numbered(&folder(node)).await?;
    let mut slot = match last_entry_among(volume, node, slots.clone()).await? {
        Some(last) => last + 1,
        None => {
            // All that a collected log has left is its seal. Slot 0 proves nothing, since this
            // sealer may have filled it.
            let seals = Vec::from_iter(slots.into_iter().filter(|slot| *slot > 0));
            let [seal] = seals[..] else { return Err(short_listing(node)) };
            seal
        }
    };
    while !put_seal(volume, node, slot).await? {
        slot += 1;
    }
    Ok(slot)
}

pub(super) fn short_listing(node: NodeId) -> StorageError {
    StorageError::Unavailable {
        action: format!("list {}", folder(node)),
        cause: "the listing lacks files that are there".into(),
        is_full: false,
    }
}

/// The highest of `slots` that the log's own writer has filled.
pub(super) async fn last_entry_among(
    volume: &Volume,
    node: NodeId,
    mut slots: Vec<u64>,
) -> Result<Option<u64>, StorageError> {
    slots.sort_unstable();
    while let Some(slot) = slots.pop() {
        if holds_entry(volume, node, slot).await? {
            return Ok(Some(slot));
        }
    }
    Ok(None)
}

/// Returns whether the slot now holds a seal. All seals are alike, so another sealer's counts.
async fn put_seal(volume: &Volume, node: NodeId, slot: u64) -> Result<bool, StorageError> {
    match volume.create(&slot_path(node, slot), seal_entry()).await {
        // Damage is for the replay to report. It must not hold up the failover.
        Err(StorageError::Damaged { .. }) => Ok(false),
        claim => Ok(claim? == Claim::Won),
    }
}

/// Whether the log's own writer has filled a slot.
pub(super) async fn holds_entry(
    volume: &Volume,
    node: NodeId,
    slot: u64,
) -> Result<bool, StorageError> {
    match volume.read(&slot_path(node, slot)).await {
        Err(StorageError::Damaged { .. }) => Ok(true),
        content => Ok(content?.is_some_and(|content| content != seal_entry())),
    }
}
