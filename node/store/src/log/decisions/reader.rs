//! How an owner learns from the volume whether ballots have committed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use atoll_core::Ballot;
use atoll_core::stored::Decisions;
use bytes::Bytes;
use futures::future::try_join_all;
use prost::Message;

use super::files::{Slot, WINDOW_SLOTS};
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// How many slots are read side by side.
const READ_AHEAD: u64 = 8;

/// Those of some ballots that have committed. The others never will.
pub async fn committed_among(
    volume: &Volume,
    ballots: &[Ballot],
) -> Result<HashSet<Ballot>, StorageError> {
    let mut reader = Reader { volume, slots: BTreeMap::new(), commits: HashSet::new() };
    for first in BTreeSet::from_iter(ballots.iter().map(|own| Slot(own.driver, own.first_slot))) {
        reader.read_from(first).await?;
    }
    let has_committed = |own: &Ballot| reader.commits.contains(&(own.driver.0, own.number));
    Ok(ballots.iter().copied().filter(has_committed).collect())
}

struct Reader<'a> {
    volume: &'a Volume,
    /// The slots that it has read. One loses its `has_annex` once that is read too.
    slots: BTreeMap<Slot, Decisions>,
    /// The driver and the number of each ballot that it has found.
    commits: HashSet<(u64, u64)>,
}

impl Reader<'_> {
    /// Reads all that can commit a ballot with this first slot.
    async fn read_from(&mut self, first: Slot) -> Result<(), StorageError> {
        for slot in (first.1..first.1 + WINDOW_SLOTS).map(|number| Slot(first.0, number)) {
            let own = self.filled(slot).await?;
            if own.void {
                break;
            }
            let (mut commits, has_annex) =
                (std::mem::take(&mut own.commits), std::mem::take(&mut own.has_annex));
            if has_annex {
                let is_before_void = self.filled(slot.next()).await?.void;
                commits.extend(slot.read_annex(self.volume, is_before_void).await?);
            }
            self.commits.extend(commits.into_iter().map(|number| (first.0.0, number)));
        }
        Ok(())
    }

    /// What a slot holds. If it is empty, it gets a void.
    async fn filled(&mut self, slot: Slot) -> Result<&mut Decisions, StorageError> {
        let volume = self.volume;
        if !self.slots.contains_key(&slot) {
            let read = async |slot: Slot| {
                let content = volume.read(&slot.path()).await?;
                content
                    .map(|content| Ok((slot, decode::<Decisions>(&slot.path(), content)?)))
                    .transpose()
            };
            let ahead = (slot.1..slot.1 + READ_AHEAD).map(|number| read(Slot(slot.0, number)));
            for (slot, found) in try_join_all(ahead).await?.into_iter().flatten() {
                // Writing a void again syncs the folder, and with it the slots before the void.
                if !found.void || volume.local_disk.is_none() {
                    self.slots.entry(slot).or_insert(found);
                }
            }
        }
        let vacant = match self.slots.entry(slot) {
            Entry::Occupied(known) => return Ok(known.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let (void, path) = (Decisions { void: true, ..Decisions::default() }, slot.path());
        Ok(vacant.insert(match volume.create(&path, Bytes::from(void.encode_to_vec())).await? {
            Claim::Won => void,
            Claim::Lost(content) => decode(&path, content)?,
        }))
    }
}
