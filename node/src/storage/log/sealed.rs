//! What others do with a node's log: seal it, replay it, and collect it.

use atoll_api::internal::LogEntry;
use atoll_placement::{BucketId, NodeId, SealedLog};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use prost::Message;

use super::{Commit, folder, sealing_path, slot_path, tail};
use crate::sabotage::{self, Safeguard};
use crate::storage::volume::{Claim, decode};
use crate::storage::{StorageError, Volume};

/// How many entries a replay reads ahead. Each holds up to about 1 MiB.
const READ_AHEAD: usize = 8;

/// Writes a seal into the log's next slot, so that no append succeeds again. Returns that slot.
pub(crate) async fn seal(volume: &Volume, node: NodeId) -> Result<u64, StorageError> {
    let end =
        async || Ok::<_, StorageError>(volume.numbered(&folder(node)).await?.into_iter().max());
    if sabotage::has_removed(Safeguard::Seal) {
        return Ok(end().await?.map_or(0, |last| last + 1));
    }
    // A node that still runs deletes its old slots, and a seal in one of those would stop nothing.
    // It looks for this file before it deletes. So from here on the entry that was last stays,
    // the listing finds it or a later one, and no slot after that has ever been deleted.
    volume.write(&sealing_path(node), Bytes::new()).await?;
    let seal = Bytes::from(LogEntry { seal: true, ..LogEntry::default() }.encode_to_vec());
    let mut slot = end().await?.unwrap_or(0);
    loop {
        match volume.create(&slot_path(node, slot), seal.clone()).await {
            // Another sealer's seal has the same content, so finding it counts as winning.
            Ok(Claim::Won) => return Ok(slot),
            // Damage is for the replay to report. It must not hold up other nodes' failovers.
            Ok(Claim::Lost(_)) | Err(StorageError::Damaged { .. }) => slot += 1,
            Err(error) => return Err(error),
        }
    }
}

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
pub(crate) async fn collect(volume: &Volume, log: SealedLog) -> Result<(), StorageError> {
    let is_spent = |name: &str| {
        name.starts_with(tail::KEPT_PREFIX)
            || name.parse().is_ok_and(|slot: u64| slot < log.seal_slot)
    };
    let mut files: Vec<_> = volume.files(&folder(log.node)).try_collect().await?;
    files.retain(|file| file.filename().is_some_and(is_spent));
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
    let Some(mut last) = volume.numbered(&folder(node)).await?.into_iter().max() else {
        return Ok(Vec::new());
    };
    let mut entry = read_entry(volume, slot_path(node, last)).await?;
    if entry.seal && last > 0 {
        last -= 1;
        entry = read_entry(volume, slot_path(node, last)).await?;
    }
    let is_chosen = entry.keepers.is_some() && volume.has(&tail::tail_path(node)).await?;
    let tail = if is_chosen { tail::chosen(volume, node).await? } else { None };
    Ok((entry.first_needed_slot..=last).map(|slot| slot_path(node, slot)).chain(tail).collect())
}

async fn read_entry(volume: &Volume, path: Path) -> Result<LogEntry, StorageError> {
    decode(&path, volume.read_required(&path).await?)
}
