//! What others do with a sealed log: replay it, check it, and collect it.

use atoll_core::stored::LogEntry;
use atoll_placement::{NodeId, SealedLog};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::files::{END_FILE, KEPT_PREFIX, folder, is_annex, seal_entry, slot_path};
use super::reading::{End, entries, read_slot};
use super::seal::{first_in_flight, holds_entry, last_entry_among, short_listing};
use super::tail;
use crate::numbered::{BASE, round_ups};
use crate::volume::decode;
use crate::{StorageError, Volume};

/// The part of a log that may hold commits which are not flushed.
pub(crate) struct Replay {
    node: NodeId,
    slots: std::ops::Range<u64>,
    last_annex: Option<Bytes>,
    /// The file of a keeper that follows the slots.
    tail: Option<Path>,
    /// Whether commits after all these may have been acknowledged.
    pub(crate) has_loss: bool,
}

impl Replay {
    /// The log's tail must have been chosen.
    pub(crate) async fn of(volume: &Volume, log: SealedLog) -> Result<Self, StorageError> {
        let End { last, annex } = End::of(volume, log).await?;
        let tail = match last.keepers {
            Some(_) => Some(tail::chosen(volume, log.node).await?),
            None => None,
        };
        Ok(Self {
            node: log.node,
            slots: last.first_needed_slot..log.seal_slot,
            last_annex: annex,
            has_loss: tail == Some(None),
            tail: tail.flatten(),
        })
    }

    /// Its entries in order. Some may repeat commits.
    pub(crate) fn entries(
        self,
        volume: &Volume,
    ) -> impl Stream<Item = Result<LogEntry, StorageError>> {
        // An owner votes only for a proposal that is on the volume. One in the tail is either unknown
        // to its driver, or repeats one that the slots may have resolved.
        let read = move |path: Path| async move {
            let kept = decode(&path, volume.read_required(&path).await?)?;
            Ok(LogEntry { proposals: Vec::new(), ..kept })
        };
        entries(volume, self.node, self.slots, self.last_annex)
            .chain(stream::iter(self.tail).then(read))
    }
}

/// Deletes a sealed log that no bucket needs. The seal stays for good: its writer may only be
/// paused, and would append there.
pub async fn collect(volume: &Volume, log: SealedLog) -> Result<(), StorageError> {
    let fences = Vec::from_iter((log.seal_slot..log.seal_slot + BASE).flat_map(round_ups));
    let is_spent = |name: &str| match name.parse::<u64>() {
        Ok(slot) if slot <= log.seal_slot => slot < log.seal_slot,
        // Appends that overlapped the sealed one lie just after it. A log that is sealed in its
        // first slot has neither those nor fences.
        Ok(slot) => log.seal_slot > 0 && (slot < log.seal_slot + BASE || fences.contains(&slot)),
        Err(_) => name == END_FILE || name.starts_with(KEPT_PREFIX),
    };
    let mut files: Vec<_> = volume.files(&folder(log.node)).try_collect().await?;
    let seal = slot_path(log.node, log.seal_slot);
    if !files.contains(&seal) && volume.has(&seal).await? {
        return Err(short_listing(log.node));
    }
    files.retain(|file| is_annex(file) || file.filename().is_some_and(is_spent));
    // A listing may have left it out, and a coordinator would take it for the sign of a whole log.
    let first = slot_path(log.node, 0);
    if log.seal_slot > 0 && !files.contains(&first) {
        files.push(first);
    }
    volume.delete(files).await
}

/// What a replay would read if the log were sealed now. It writes nothing.
pub(crate) async fn needed_entries(volume: &Volume, node: NodeId) -> Result<Replay, StorageError> {
    let mut replay = Replay { node, slots: 0..0, last_annex: None, tail: None, has_loss: false };
    let slots = volume.numbered(&folder(node)).await?;
    let Some(newest) = last_entry_among(volume, node, slots).await? else { return Ok(replay) };
    let mut end = first_in_flight(volume, node, newest).await?;
    while end <= newest && holds_entry(volume, node, end).await? {
        end += 1;
    }
    let Some(last) = end.checked_sub(1) else { return Ok(replay) };
    replay.slots = read_slot(volume, node, last).await?.entry.first_needed_slot..end;
    if volume.has(&tail::tail_path(node)).await? {
        replay.tail = tail::chosen(volume, node).await?;
    }
    Ok(replay)
}

/// Fails if a log's node wrote past its seal, so that a replay has left acknowledged commits out.
/// `seal_slot` is what the table says, if it still lists the log.
pub(crate) async fn check_seal(
    volume: &Volume,
    node: NodeId,
    seal_slot: Option<u64>,
) -> Result<(), StorageError> {
    let slots = volume.numbered(&folder(node)).await?;
    let Some(last) = last_entry_among(volume, node, slots.clone()).await? else { return Ok(()) };
    let seal_slot = match (seal_slot, slots.iter().min()) {
        (Some(slot), _) => slot,
        // All slots before a seal are collected, and whatever follows the last entry is a seal.
        (None, Some(&first)) if slots.iter().all(|slot| *slot <= last) => {
            if volume.read(&slot_path(node, first)).await? != Some(seal_entry()) {
                return Ok(());
            }
            first
        }
        (None, _) => return Ok(()),
    };
    if seal_slot > last || (first_in_flight(volume, node, last).await?..last).contains(&seal_slot) {
        return Ok(());
    }
    let problem = format!(
        "the log is sealed in slot {seal_slot}, but has entries up to slot {last}, whose \
         acknowledged writes were not replayed"
    );
    Err(StorageError::damaged(folder(node), problem))
}
