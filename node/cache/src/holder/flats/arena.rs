//! Where a shard's entries lie: one after the other, in blocks.
//!
//! An allocation for each would cost a pointer and a header more, and would scatter them among
//! the short-lived ones of requests, which keeps memory from being returned and slows every hit.

use super::entry::{Entry, Flag, WASTE_DIVISOR};

const BLOCK_BYTES: usize = 16 << 10;
/// A longer entry gets a block of its own, so that little is left over at the end of one.
const MAX_PACKED_BYTES: usize = 512;

/// The place of an entry, in six bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Handle {
    block: [u8; 4],
    offset: u16,
}

impl Handle {
    fn new(block: usize, offset: usize) -> Self {
        Self { block: (block as u32).to_ne_bytes(), offset: offset as u16 }
    }

    #[inline]
    fn block(self) -> usize {
        u32::from_ne_bytes(self.block) as usize
    }
}

#[derive(Default)]
struct Block {
    bytes: Vec<u8>,
    dead_bytes: usize,
}

#[derive(Default)]
pub(super) struct Arena {
    blocks: Vec<Block>,
    /// The numbers of the blocks that have no memory.
    vacant: Vec<usize>,
    /// The block that takes the next short entry.
    open: Option<usize>,
    /// Of all entries, and of the dead ones.
    bytes: usize,
    dead_bytes: usize,
}

impl Arena {
    #[inline]
    pub(super) fn get(&self, handle: Handle) -> Entry<&[u8]> {
        Entry(&self.blocks[handle.block()].bytes[handle.offset.into()..])
    }

    #[inline]
    pub(super) fn get_mut(&mut self, handle: Handle) -> Entry<&mut [u8]> {
        Entry(&mut self.blocks[handle.block()].bytes[handle.offset.into()..])
    }

    /// Adds the entry that consists of these parts.
    pub(super) fn push(&mut self, parts: &[&[u8]]) -> Handle {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let has_room = |open: &usize| self.blocks[*open].bytes.len() + length <= BLOCK_BYTES;
        let number = match self.open.filter(has_room) {
            _ if length > MAX_PACKED_BYTES => self.add_block(length),
            Some(open) => open,
            None => {
                let number = self.add_block(BLOCK_BYTES);
                *self.open.insert(number)
            }
        };
        let bytes = &mut self.blocks[number].bytes;
        let handle = Handle::new(number, bytes.len());
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        self.bytes += length;
        handle
    }

    pub(super) fn release(&mut self, handle: Handle) {
        let mut entry = self.get_mut(handle);
        entry.set(Flag::Dead, true);
        let length = entry.length();
        let block = &mut self.blocks[handle.block()];
        block.dead_bytes += length;
        self.dead_bytes += length;
        if block.dead_bytes == block.bytes.len() {
            self.take_block(handle.block());
        }
    }

    /// Empties the blocks with the most waste, until there is little. `moved` gets each live entry
    /// of those, with its old and its new place.
    pub(super) fn clean(&mut self, mut moved: impl FnMut(&Entry<&[u8]>, Handle, Handle)) {
        while self.dead_bytes > (self.bytes - self.dead_bytes) / WASTE_DIVISOR + BLOCK_BYTES / 4
            && let Some(number) = (0..self.blocks.len()).max_by_key(|n| self.blocks[*n].dead_bytes)
        {
            let (bytes, mut offset) = (self.take_block(number), 0);
            // Its number may not be given out while the table still has the old places.
            self.vacant.pop();
            while offset < bytes.len() {
                let entry = Entry(&bytes[offset..]);
                if !entry.is(Flag::Dead) {
                    let new = self.push(&[&entry.0[..entry.length()]]);
                    moved(&entry, Handle::new(number, offset), new);
                }
                offset += entry.length();
            }
            self.vacant.push(number);
        }
    }

    fn add_block(&mut self, capacity: usize) -> usize {
        let number = self.vacant.pop().unwrap_or(self.blocks.len());
        self.blocks.resize_with(self.blocks.len().max(number + 1), Block::default);
        self.blocks[number].bytes.reserve_exact(capacity);
        number
    }

    fn take_block(&mut self, number: usize) -> Vec<u8> {
        let Block { bytes, dead_bytes } = std::mem::take(&mut self.blocks[number]);
        self.bytes -= bytes.len();
        self.dead_bytes -= dead_bytes;
        self.open.take_if(|open| *open == number);
        self.vacant.push(number);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::prelude::*;

    use super::*;
    use crate::messages::Position;

    #[test]
    fn entries_stay_whole_and_waste_stays_small_while_they_come_and_go() {
        let (mut arena, mut rng) = (Arena::default(), SmallRng::seed_from_u64(1));
        let mut live = HashMap::<[u8; 2], (Handle, Vec<u8>)>::new();
        for _ in 0..50_000 {
            let key = rng.random_range(0..3000_u16).to_ne_bytes();
            let record = vec![rng.random(); rng.random_range(1..600)];
            let handle = arena.push(&Entry::granted_at(Position(1)).parts(&key, Some(&record)));
            live.insert(key, (handle, record)).inspect(|(old, _)| arena.release(*old));
            arena.clean(|entry, old, new| {
                assert!(std::mem::replace(&mut live.get_mut(entry.key()).unwrap().0, new) == old);
            });
        }
        assert!(live.values().all(|(at, record)| arena.get(*at).record() == Some(record)));
        let cost: usize = live.values().map(|(at, _)| arena.get(*at).cost_bytes()).sum();
        assert!(arena.blocks.iter().map(|block| block.bytes.capacity()).sum::<usize>() < cost);

        live.values().for_each(|(at, _)| arena.release(*at));
        assert_eq!((arena.bytes, arena.vacant.len()), (0, arena.blocks.len()));
    }
}
