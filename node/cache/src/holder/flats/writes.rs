//! The writes that are under way in one shard, of the keys that this node manages.
//!
//! Counting them in the entries would cost each write one more wait for main memory, and so would a
//! table that lies elsewhere. So the first few lie in the shard itself.

use std::collections::HashMap;

/// A shard seldom has more at once.
const FEW: usize = 7;

/// Knows keys by their hashes.
#[derive(Default)]
pub(super) struct Writes {
    /// The first `count` have one write each. A hash may be among them several times.
    few: [u64; FEW],
    count: usize,
    /// How many further writes each hash has.
    more: HashMap<u64, u32>,
}

impl Writes {
    #[inline]
    pub(super) fn contain(&self, hash: u64) -> bool {
        self.few[..self.count].contains(&hash)
            || (!self.more.is_empty() && self.more.contains_key(&hash))
    }

    #[inline]
    pub(super) fn begin(&mut self, hash: u64) {
        match self.few.get_mut(self.count) {
            Some(free) => (*free, self.count) = (hash, self.count + 1),
            None => *self.more.entry(hash).or_default() += 1,
        }
    }

    /// Returns whether that was the last one.
    #[inline]
    pub(super) fn end(&mut self, hash: u64) -> bool {
        if let Some(place) = self.few[..self.count].iter().position(|own| *own == hash) {
            self.count -= 1;
            self.few[place] = self.few[self.count];
        } else if let Some(writes @ 2..) = self.more.remove(&hash) {
            self.more.insert(hash, writes - 1);
        }
        !self.contain(hash)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_key_is_being_written_until_each_of_its_writes_has_ended() {
        let (mut writes, mut counts, mut rng) =
            (Writes::default(), [0; 6], SmallRng::seed_from_u64(1));
        for _ in 0..20_000 {
            let key = rng.random_range(0..counts.len());
            if rng.random_range(0..4) >= counts[key] {
                counts[key] += 1;
                writes.begin(key as u64);
            } else {
                counts[key] -= 1;
                assert_eq!(writes.end(key as u64), counts[key] == 0);
            }
            assert!((0..).zip(counts).all(|(hash, count)| writes.contain(hash) == (count > 0)));
        }
    }
}
