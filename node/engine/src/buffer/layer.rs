//! Consecutive commits of one bucket, with an index from each key to its rows.

use std::collections::VecDeque;

use atoll_core::rows::{BUFFERED_ROW_BYTES, FLUSHED_ROW_BYTES};
use atoll_core::{RowList, RowRef};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The rows lie in the order of their commits: first the published ones, then the staged ones, then
/// those that a job is drafting.
pub(super) struct Layer {
    pub(super) rows: RowList,
    pub(super) published_end: usize,
    pub(super) staged_end: usize,
    /// The newest row of each key.
    index: HashTable<Slot>,
    /// For each staged row that is not the first of its key: its offset, and that of the row before.
    replaced: VecDeque<(u32, u32)>,
    seed: u64,
    /// How many rows are published or staged, overwritten ones included.
    row_count: usize,
}

/// It has a part of its key's hash, so that the index can grow without reading any row.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    offset: u32,
}

/// The table takes its position from the low bits of a hash, and its tag from the high ones.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Layer {
    pub(super) fn new(seed: u64) -> Self {
        let (rows, index, replaced) = Default::default();
        Self { rows, published_end: 0, staged_end: 0, index, replaced, seed, row_count: 0 }
    }

    /// An empty layer to follow this one. It is likely to get as many keys.
    pub(super) fn successor(&self) -> Self {
        Self { index: HashTable::with_capacity(self.index.len()), ..Self::new(self.seed) }
    }

    /// The memory that it takes.
    pub(super) fn weight_bytes(&self) -> usize {
        self.staged_end + self.row_count * BUFFERED_ROW_BYTES
    }

    /// The memory that flushing it takes.
    pub(super) fn flush_bytes(&self) -> usize {
        self.staged_end + self.index.len() * FLUSHED_ROW_BYTES
    }

    /// Makes the drafted rows the newest of their keys.
    pub(super) fn stage(&mut self) {
        let Self { rows, index, replaced, seed, .. } = self;
        for (offset, RowRef { key, .. }) in rows.within(self.staged_end..rows.end()) {
            let (hash, offset) = (xxh3_64_with_seed(key, *seed) as u32, offset as u32);
            let is_own =
                |slot: &Slot| slot.hash == hash && rows.at(slot.offset as usize).key == key;
            match index.entry(widened(hash), is_own, |slot| widened(slot.hash)) {
                Entry::Vacant(vacant) => _ = vacant.insert(Slot { hash, offset }),
                Entry::Occupied(mut own) => {
                    replaced
                        .push_back((offset, std::mem::replace(&mut own.get_mut().offset, offset)));
                }
            }
            self.row_count += 1;
        }
        self.staged_end = self.rows.end();
    }

    /// Shows readers the rows before an offset.
    pub(super) fn publish(&mut self, end: usize) {
        self.published_end = end;
        while self.replaced.pop_front_if(|(offset, _)| (*offset as usize) < end).is_some() {}
    }

    /// The hash by which its index knows a key.
    #[inline]
    pub(super) fn hash_of(&self, key: &[u8]) -> u32 {
        xxh3_64_with_seed(key, self.seed) as u32
    }

    /// The offset of a row whose key may have a hash. It does not look at the row.
    #[inline]
    pub(super) fn likely_offset(&self, hash: u32) -> Option<usize> {
        self.index.iter_hash(widened(hash)).next().map(|slot| slot.offset as usize)
    }

    /// A key's newest row, staged or published.
    pub(super) fn latest(&self, key: &[u8]) -> Option<RowRef<'_>> {
        Some(self.rows.at(self.newest(key)? as usize))
    }

    /// A key's newest published row.
    pub(super) fn published(&self, key: &[u8]) -> Option<RowRef<'_>> {
        Some(self.rows.at(self.last_published(self.newest(key)?)? as usize))
    }

    /// The offset of each key's newest published row, in no order.
    pub(super) fn published_offsets(&self) -> impl Iterator<Item = u32> {
        self.index.iter().filter_map(|slot| self.last_published(slot.offset))
    }

    fn newest(&self, key: &[u8]) -> Option<u32> {
        let hash = self.hash_of(key);
        let is_own =
            |slot: &Slot| slot.hash == hash && self.rows.at(slot.offset as usize).key == key;
        self.index.find(widened(hash), is_own).map(|slot| slot.offset)
    }

    fn last_published(&self, mut offset: u32) -> Option<u32> {
        while offset as usize >= self.published_end {
            let place = self.replaced.binary_search_by_key(&offset, |(own, _)| *own).ok()?;
            offset = self.replaced[place].1;
        }
        Some(offset)
    }
}
