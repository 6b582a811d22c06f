//! What others do with a sealed log: replay it, check it, and collect it.

use atoll_core::stored::LogEntry;
use atoll_placement::{BucketId, NodeId, SealedLog};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::seal::{last_entry_among, short_listing};
use super::{Commit, folder, seal_entry, slot_path, tail};
use crate::numbered::round_ups;
use crate::volume::decode;
use crate::{StorageError, Volume};

/// How many entries a replay reads ahead. Each holds up to about 1 MiB.
const READ_AHEAD: usize = 8;

/// The files that may hold commits of a sealed log which are not installed.
pub(crate) struct Replay {
    files: Vec<Path>,
    /// Whether commits after them may have been acknowledged.
    pub(crate) has_loss: bool,
}

impl Replay {
    /// The log's tail must have been chosen.
    pub(crate) async fn of(volume: &Volume, log: SealedLog) -> Result<Self, StorageError> {
        let last = last_entry(volume, log).await?;
        let tail = match last.keepers {
            Some(_) => Some(tail::chosen(volume, log.node).await?),
            None => None,
        };
        let slots = (last.first_needed_slot..log.seal_slot).map(|slot| slot_path(log.node, slot));
        Ok(Self { has_loss: tail == Some(None), files: slots.chain(tail.flatten()).collect() })
    }

    /// Those to one bucket, in order. The tail may repeat some.
    pub(crate) fn commits(
        self,
        volume: &Volume,
        bucket: BucketId,
    ) -> impl Stream<Item = Result<Commit, StorageError>> {
        let commits_of = move |entry: LogEntry| {
            let ours = entry.commits.into_iter().filter(move |commit| commit.bucket == bucket.0);
            stream::iter(ours.map(|commit| Ok(commit.into())))
        };
        let entries = stream::iter(self.files).map(|path| read_entry(volume, path));
        entries.buffered(READ_AHEAD).map_ok(commits_of).try_flatten()
    }
}

/// Deletes a sealed log that no bucket needs. The seal stays for good: its writer may only be
/// paused, and would append there.
pub async fn collect(volume: &Volume, log: SealedLog) -> Result<(), StorageError> {
    let fences = round_ups(log.seal_slot);
    let is_spent = |name: &str| match name.parse::<u64>() {
        // A log that is sealed in its first slot has no fences.
        Ok(slot) => slot < log.seal_slot || (log.seal_slot > 0 && fences.contains(&slot)),
        Err(_) => name.starts_with(tail::KEPT_PREFIX),
    };
    let mut files: Vec<_> = volume.files(&folder(log.node)).try_collect().await?;
    let seal = slot_path(log.node, log.seal_slot);
    if !files.contains(&seal) && volume.has(&seal).await? {
        return Err(short_listing(log.node));
    }
    files.retain(|file| file.filename().is_some_and(is_spent));
    // A listing may have left it out, and a coordinator would take it for the sign of a whole log.
    let first = slot_path(log.node, 0);
    if log.seal_slot > 0 && !files.contains(&first) {
        files.push(first);
    }
    volume.delete(files).await
}

/// The entry before the seal. An empty log has an empty one.
pub(super) async fn last_entry(volume: &Volume, log: SealedLog) -> Result<LogEntry, StorageError> {
    match log.seal_slot.checked_sub(1) {
        Some(last) => read_entry(volume, slot_path(log.node, last)).await,
        None => Ok(LogEntry::default()),
    }
}

/// The files that a replay would read if the log were sealed now.
pub(crate) async fn needed_entries(
    volume: &Volume,
    node: NodeId,
) -> Result<Vec<Path>, StorageError> {
    let slots = volume.numbered(&folder(node)).await?;
    let Some(last) = last_entry_among(volume, node, slots).await? else { return Ok(Vec::new()) };
    let entry = read_entry(volume, slot_path(node, last)).await?;
    let is_chosen = entry.keepers.is_some() && volume.has(&tail::tail_path(node)).await?;
    let tail = if is_chosen { tail::chosen(volume, node).await? } else { None };
    Ok((entry.first_needed_slot..=last).map(|slot| slot_path(node, slot)).chain(tail).collect())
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
    if seal_slot > last {
        return Ok(());
    }
    let problem = format!(
        "the log is sealed in slot {seal_slot}, but has entries up to slot {last}, whose \
         acknowledged writes were not replayed"
    );
    Err(StorageError::damaged(folder(node), problem))
}

async fn read_entry(volume: &Volume, path: Path) -> Result<LogEntry, StorageError> {
    match decode(&path, volume.read_required(&path).await?)? {
        // A sealer has found the slot empty.
        LogEntry { seal: true, .. } => Err(StorageError::missing(path)),
        entry => Ok(entry),
    }
}
