//! The keys of a manager that are being written. No page is granted that knows them.

use std::collections::BTreeMap;

use atoll_placement::Address;
use bytes::Bytes;
use hashbrown::HashTable;

use crate::page::{Extent, Item};

/// How many writes of each key are under way.
#[derive(Default)]
pub struct PendingWrites {
    /// In order, since a page covers a range of them.
    in_directories: BTreeMap<Address, u32>,
    /// By their hash alone. If two keys share one, a write of either leaves both uncached.
    flat: HashTable<(u64, u32)>,
}

/// The table tells entries apart by their first bits, which are the same within a bucket.
#[inline]
fn spread(hash: u64) -> u64 {
    hash.rotate_left(u64::BITS / 2)
}

impl PendingWrites {
    /// Counts one more write of a key.
    #[inline]
    pub fn begin(&mut self, address: &Address) {
        let hash = address.hash;
        *match address.is_flat() {
            true => {
                let entry = self.flat.entry(spread(hash), |own| own.0 == hash, |own| spread(own.0));
                &mut entry.or_insert((hash, 0)).into_mut().1
            }
            false => self.in_directories.entry(address.clone()).or_default(),
        } += 1;
    }

    /// Returns whether that was the key's last write.
    #[inline]
    pub fn end(&mut self, address: &Address) -> bool {
        if !address.is_flat() {
            let Some((address, writes @ 2..)) = self.in_directories.remove_entry(address) else {
                return true;
            };
            self.in_directories.insert(address, writes - 1);
            return false;
        }
        match self.flat.find_entry(spread(address.hash), |own| own.0 == address.hash) {
            Ok(mut entry) if entry.get().1 > 1 => {
                entry.get_mut().1 -= 1;
                false
            }
            last => {
                last.into_iter().for_each(|entry| _ = entry.remove());
                true
            }
        }
    }

    /// Whether a key is being written.
    #[inline]
    pub fn contains(&self, address: &Address) -> bool {
        match address.is_flat() {
            true => self.flat.find(spread(address.hash), |own| own.0 == address.hash).is_some(),
            false => self.in_directories.contains_key(address),
        }
    }

    /// The keys within a page's extent that are being written.
    pub fn within(&self, page: &Item, extent: &Extent) -> Vec<Bytes> {
        let Some(range) = extent.range(page) else {
            let is_written = page.chunk.is_none() && self.contains(&page.address);
            return Vec::from_iter(is_written.then(|| page.address.key.clone()));
        };
        let from_start = self.in_directories.range(&page.address..).map(|(address, _)| address);
        from_start.take_while(|own| range.contains(own)).map(|own| own.key.clone()).collect()
    }
}
