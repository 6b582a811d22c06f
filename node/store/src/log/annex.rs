//! An annex: the file of further entries that follows a slot on a local disk.
//!
//! Creating a slot's file costs two syncs and several changes to its folder. Appending to an open
//! file costs one sync. So a busy log creates a slot only now and then, and appends to that slot's
//! annex in between.
//!
//! An append cannot collide with a seal as a create-if-absent does. So the writer looks for the file
//! `sealing` after each sync, and acknowledges only if that is absent. A sealer writes that file
//! first, and so whoever reads the annex afterwards finds all that was acknowledged.
//!
//! The file begins with its *synced length*, which the writer updates after each sync. What lies
//! within that must be whole. What follows may have been torn by a crash, or be zeros.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use object_store::path::Path;
use tokio::time::{Instant, timeout};

use crate::local_disk::{GrowingFile, LocalDisk};
use crate::{StorageError, envelope};

/// A length, and the same with all bits inverted. The file begins with one, and so does each frame.
pub(super) const LENGTH_BYTES: usize = 8;

/// An annex as its writer has it.
pub(super) struct OpenAnnex {
    file: Arc<dyn GrowingFile>,
    path: Path,
    patience: Duration,
    pub(super) bytes: usize,
    pub(super) opened: Instant,
}

impl OpenAnnex {
    /// Returns nothing if that fails, or takes longer than `patience`.
    pub(super) async fn create(
        disk: &dyn LocalDisk,
        path: Path,
        signal: &Path,
        patience: Duration,
    ) -> Option<Self> {
        let create = disk.create(&path, encode_length(LENGTH_BYTES), signal);
        let file = timeout(patience, create).await.ok()?.ok()?;
        Some(Self { file, path, patience, bytes: LENGTH_BYTES, opened: Instant::now() })
    }

    /// Returns whether the signal file existed afterwards, or nothing if the append has failed.
    pub(super) async fn append(&mut self, entry: Bytes) -> Option<bool> {
        let frame = frame(&self.path, entry);
        self.bytes += frame.len();
        let append = self.file.clone().append(frame, encode_length(self.bytes));
        timeout(self.patience, append).await.ok()?.ok()
    }
}

pub(super) fn encode_length(length: usize) -> Bytes {
    [length as u32, !(length as u32)].map(u32::to_be_bytes).concat().into()
}

fn length_at(file: &[u8], offset: usize) -> Option<usize> {
    let mut field = file.get(offset..offset + LENGTH_BYTES)?;
    let length = field.get_u32();
    (field.get_u32() == !length).then_some(length as usize)
}

/// Whether an annex has all that it says was synced. One that was read during an append may not.
pub(super) fn has_synced_length(file: &[u8]) -> bool {
    length_at(file, 0).is_some_and(|synced| synced <= file.len())
}

/// The bytes that add an entry to the annex at `path`.
pub(super) fn frame(path: &Path, entry: Bytes) -> Bytes {
    let wrapped = envelope::wrap(path, entry);
    let length = encode_length(wrapped.content_length());
    Vec::from_iter([&length].into_iter().chain(&wrapped).map(|part| &part[..])).concat().into()
}

/// The entries in an annex. A frame that a crash has torn was never acknowledged, and is left out.
pub(super) fn entries(path: &Path, file: &Bytes) -> Result<Vec<Bytes>, StorageError> {
    let invalid = || StorageError::damaged(path, "a length in the file is not valid");
    let synced = length_at(file, 0).ok_or_else(invalid)?;
    if synced > file.len() {
        return Err(StorageError::damaged(path, "the file is cut short"));
    }
    let entry_at = |start: usize| {
        let end = length_at(file, start).map(|length| start + LENGTH_BYTES + length);
        let end = end.filter(|end| *end <= file.len()).ok_or_else(invalid)?;
        Ok((envelope::unwrap(path, file.slice(start + LENGTH_BYTES..end))?, end))
    };
    let (mut entries, mut start) = (Vec::new(), LENGTH_BYTES);
    loop {
        match entry_at(start) {
            Ok((entry, end)) => {
                entries.push(entry);
                start = end;
            }
            Err(error) if start < synced => return Err(error),
            Err(_) => return Ok(entries),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An annex with four entries, and how long it says that it is. So many of them are synced.
    fn annex(synced: usize) -> (Path, Vec<Bytes>, Vec<u8>, usize) {
        let path = Path::from("logs/1/2.annex");
        let all = Vec::from_iter([0, 300, 1, 700].map(|bytes| Bytes::from(vec![7; bytes])));
        let frames = Vec::from_iter(all.iter().map(|entry| frame(&path, entry.clone())));
        let length = LENGTH_BYTES + frames[..synced].concat().len();
        (path, all, [encode_length(length).to_vec(), frames.concat()].concat(), length)
    }

    #[test]
    fn a_frame_beyond_the_synced_length_counts_only_if_it_is_whole() {
        let (path, all, file, synced) = annex(3);
        assert_eq!(entries(&path, &file.clone().into()).unwrap(), all);
        for end in synced..file.len() {
            let mut zeroed = file.clone();
            zeroed[end..].fill(0);
            for torn in [zeroed, file[..end].to_vec()] {
                assert_eq!(entries(&path, &torn.into()).unwrap(), all[..3], "at {end}");
            }
        }
    }

    #[test]
    fn any_flipped_bit_or_cut_within_the_synced_length_is_damage() {
        let (path, _, file, _) = annex(4);
        for bit in 0..file.len() * 8 {
            let mut flipped = file.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(entries(&path, &flipped.into()).is_err(), "bit {bit}");
            assert!(
                entries(&path, &file[..bit / 8].to_vec().into()).is_err(),
                "length {}",
                bit / 8
            );
        }
    }
}
