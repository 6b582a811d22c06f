//! What others do with a node's log: seal it, replay it, and collect it.

use atoll_api::internal::LogEntry;
use atoll_placement::{BucketId, NodeId, SealedLog};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use prost::Message;

use super::{Commit, folder, sealing_path, slot_path};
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

/// The commits to one bucket that a sealed log may hold uninstalled, in order.
pub(crate) fn replay(
    volume: &Volume,
    log: SealedLog,
    bucket: BucketId,
) -> impl Stream<Item = Result<Commit, StorageError>> {
    let read = move |slot| read_entry(volume, log.node, slot);
    let entries = async move {
        let first = match log.seal_slot.checked_sub(1) {
            Some(last) => read(last).await?.first_needed_slot,
            None => 0,
        };
        Ok::<_, StorageError>(stream::iter(first..log.seal_slot).map(read).buffered(READ_AHEAD))
    };
    let commits_of = move |entry: LogEntry| {
        let ours = entry.commits.into_iter().filter(move |commit| commit.bucket == bucket.0);
        stream::iter(ours.map(|commit| Ok(commit.into())))
    };
    stream::once(entries).try_flatten().map_ok(commits_of).try_flatten()
}

/// Deletes a sealed log that no bucket needs. The seal stays for good: its writer may only be
/// paused, and would append there.
pub(crate) async fn collect(volume: &Volume, log: SealedLog) -> Result<(), StorageError> {
    let slots = volume.numbered(&folder(log.node)).await?;
    let entries = slots.into_iter().filter(|slot| *slot < log.seal_slot);
    volume.delete(entries.map(|slot| slot_path(log.node, slot)).collect()).await
}

/// The files that a replay would read if the log were sealed now.
pub(crate) async fn needed_entries(
    volume: &Volume,
    node: NodeId,
) -> Result<Vec<Path>, StorageError> {
    let Some(mut last) = volume.numbered(&folder(node)).await?.into_iter().max() else {
        return Ok(Vec::new());
    };
    let mut entry = read_entry(volume, node, last).await?;
    if entry.seal && last > 0 {
        last -= 1;
        entry = read_entry(volume, node, last).await?;
    }
    Ok((entry.first_needed_slot..=last).map(|slot| slot_path(node, slot)).collect())
}

async fn read_entry(volume: &Volume, node: NodeId, slot: u64) -> Result<LogEntry, StorageError> {
    let path = slot_path(node, slot);
    decode(&path, volume.read_required(&path).await?)
}
