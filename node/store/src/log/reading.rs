//! Reads a log's entries in order, and notices any that is missing.

use std::ops::Range;

use atoll_core::stored::LogEntry;
use atoll_placement::{NodeId, SealedLog};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use object_store::path::Path;
use xxhash_rust::xxh3::xxh3_64;

use super::annex;
use super::files::{END_FILE, annex_path, folder, slot_path};
use crate::policy::insist;
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// How many slots are read ahead. Each holds up to about 1 MiB. Annexes are read one at a time.
const READ_AHEAD: usize = 8;

/// An entry with the hash that its successor names it by.
pub(super) struct Hashed {
    pub(super) entry: LogEntry,
    hash: u64,
    slot: u64,
    is_frame: bool,
}

/// How a sealed log ends.
#[derive(Default)]
pub(super) struct End {
    /// The entry before the seal. An empty log has an empty one.
    pub(super) last: LogEntry,
    /// The annex of the last slot, as all who replay the log read it.
    pub(super) annex: Option<Bytes>,
}

impl End {
    /// A writer that has not noticed the seal can still add a frame to its last annex. Each of its
    /// buckets must get that frame or none, so the first reader copies the annex with
    /// create-if-absent, and all use the copy.
    pub(super) async fn of(volume: &Volume, log: SealedLog) -> Result<Self, StorageError> {
        let Some(slot) = log.seal_slot.checked_sub(1) else { return Ok(Self::default()) };
        let last = read_slot(volume, log.node, slot).await?.entry;
        if !last.has_annex {
            return Ok(Self { last, annex: None });
        }
        let (path, copy) = (annex_path(log.node, slot), folder(log.node).join(END_FILE));
        let mut annex = read_annex(volume, log.node, slot).await?;
        // A damaged annex is not copied, so that restoring it repairs the log.
        annex::entries(&path, &annex)?;
        if let Claim::Lost(first) = volume.create(&copy, annex.clone()).await? {
            // Its writer may have died before the file was synced.
            volume.write(&copy, first.clone()).await?;
            annex = first;
        }
        let last_frame = annex::entries(&path, &annex)?.pop().map(|frame| decode(&path, frame));
        Ok(Self { last: last_frame.transpose()?.unwrap_or(last), annex: Some(annex) })
    }
}

/// The entries in some slots and their annexes. `last_annex` stands in for that of the last slot.
pub(super) fn entries(
    volume: &Volume,
    node: NodeId,
    slots: Range<u64>,
    last_annex: Option<Bytes>,
) -> impl Stream<Item = Result<LogEntry, StorageError>> {
    let end = slots.end;
    let with_annex = move |first: Hashed| {
        let (slot, given) = (first.slot, last_annex.clone().filter(|_| first.slot + 1 == end));
        async move {
            let (path, has_annex, mut all) =
                (annex_path(node, slot), first.entry.has_annex, vec![first]);
            let file = match given {
                None if has_annex => Some(read_annex(volume, node, slot).await?),
                given => given,
            };
            let frames = file.map(|file| annex::entries(&path, &file)).transpose()?;
            for frame in frames.unwrap_or_default() {
                let hash = xxh3_64(&frame);
                all.push(Hashed { entry: decode(&path, frame)?, hash, slot, is_frame: true });
            }
            Ok(stream::iter(all).map(Ok))
        }
    };
    let mut chain = Chain::default();
    let slots = stream::iter(slots).map(move |slot| read_slot(volume, node, slot));
    let all = slots.buffered(READ_AHEAD).and_then(with_annex).try_flatten();
    all.and_then(move |next| future::ready(chain.follow(node, next)))
}

/// The hashes that the next entry may name as the one before it.
#[derive(Default)]
struct Chain(Vec<u64>);

impl Chain {
    fn follow(&mut self, node: NodeId, next: Hashed) -> Result<LogEntry, StorageError> {
        let Hashed { entry, hash, slot, is_frame } = next;
        if !self.0.is_empty() && entry.previous_hash.is_some_and(|named| !self.0.contains(&named)) {
            let problem = "an entry before this one is missing, or is not the one that was written";
            return Err(StorageError::damaged(slot_path(node, slot), problem));
        }
        // After a failed append to an annex, the next slot takes that frame's place in the chain.
        let replaced = entry.previous_hash.filter(|_| is_frame);
        self.0 = Vec::from_iter([hash].into_iter().chain(replaced));
        Ok(entry)
    }
}

pub(super) async fn read_slot(
    volume: &Volume,
    node: NodeId,
    slot: u64,
) -> Result<Hashed, StorageError> {
    let path = slot_path(node, slot);
    let content = volume.read_required(&path).await?;
    let hash = xxh3_64(&content);
    match decode(&path, content)? {
        // A sealer has found the slot empty.
        LogEntry { seal: true, .. } => Err(StorageError::missing(path)),
        entry => Ok(Hashed { entry, hash, slot, is_frame: false }),
    }
}

/// Checks the frames of an annex, unless it has been collected meanwhile.
pub(crate) async fn check_annex(volume: &Volume, path: &Path) -> Result<(), StorageError> {
    // A crash can leave one empty before any slot names it. If one does, the replay finds that.
    let file = read_growing(volume, path).await?.filter(|file| !file.is_empty());
    file.map_or(Ok(()), |file| annex::entries(path, &file).map(drop))
}

/// A read takes the size of a file first. If an annex grows just then, its synced length lies beyond
/// what is read. A second read has at least that much.
pub(super) async fn read_growing(
    volume: &Volume,
    path: &Path,
) -> Result<Option<Bytes>, StorageError> {
    let first = match volume.read_bare(path).await? {
        Some(first) if !annex::has_synced_length(&first) && first.len() >= annex::LENGTH_BYTES => {
            first
        }
        whole => return Ok(whole),
    };
    let frames = |second: Bytes| second.slice(second.len().min(annex::LENGTH_BYTES)..);
    let second = volume.read_bare(path).await?.map(frames);
    Ok(second.map(|frames| [&first[..annex::LENGTH_BYTES], &frames].concat().into()))
}

async fn read_annex(volume: &Volume, node: NodeId, slot: u64) -> Result<Bytes, StorageError> {
    let path = annex_path(node, slot);
    let file = insist(|| read_growing(volume, &path), |file| matches!(file, Ok(None))).await?;
    file.ok_or_else(|| StorageError::missing(path))
}
