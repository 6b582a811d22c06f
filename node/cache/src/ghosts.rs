//! A manager's memory of the pages that lately left the pool while on trial. One that is missed
//! again was not part of a scan, so it comes back as proven.

use std::collections::HashSet;

use crate::page::Item;

/// A fingerprint and its control byte, in a table that is at most seven eighths full.
const GHOST_BYTES: usize = 6;

/// Two generations of fingerprints. A wrong match only spares one page its trial.
#[derive(Default)]
pub struct Ghosts {
    newer: HashSet<u32>,
    older: HashSet<u32>,
}

impl Ghosts {
    /// On average it remembers nine tenths of `pool_pages`, as S3-FIFO does.
    pub fn add(&mut self, page: &Item, pool_pages: usize) {
        if self.newer.len() * 5 >= pool_pages * 3 {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(fingerprint(page));
    }

    /// Whether the page has probably left lately.
    pub fn contain(&self, page: &Item) -> bool {
        [&self.newer, &self.older].iter().any(|ghosts| ghosts.contains(&fingerprint(page)))
    }

    /// The memory that they take.
    pub fn bytes(&self) -> usize {
        (self.newer.capacity() + self.older.capacity()) * GHOST_BYTES
    }
}

fn fingerprint(page: &Item) -> u32 {
    page.address.fingerprint(page.chunk.map_or(0, |chunk| u64::from(chunk.index) + 1)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::tests::item;

    #[test]
    fn ghosts_are_about_as_many_as_the_pages() {
        let mut ghosts = Ghosts::default();
        (0..10_000).for_each(|number| ghosts.add(&item(&number.to_string()), 100));
        assert!(ghosts.contain(&item("9940")) && !ghosts.contain(&item("9879")));
        assert!(ghosts.bytes() < 100 * 16);
    }
}
