//! The keys of a manager that are being written. No page is granted that knows them.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_placement::Address;
use bytes::Bytes;

use crate::holder::Shards;
use crate::page::{Extent, Item};

/// How many writes of each key are under way.
pub struct PendingWrites {
    /// In order, since a page covers a range of them.
    in_directories: BTreeMap<Address, u32>,
    /// The manager's own holder counts those of flat keys, since each of its hits has to ask.
    flats: Arc<Shards>,
}

impl PendingWrites {
    /// `flats` are those of the manager's own holder.
    pub fn new(flats: Arc<Shards>) -> Self {
        Self { in_directories: BTreeMap::new(), flats }
    }

    /// Counts one more write of a key that is not flat.
    #[inline]
    pub fn begin_in_directory(&mut self, address: &Address) {
        *self.in_directories.entry(address.clone()).or_default() += 1;
    }

    /// Counts one less. Returns whether that was the key's last write.
    #[inline]
    pub fn end_in_directory(&mut self, address: &Address) -> bool {
        let Some((address, writes @ 2..)) = self.in_directories.remove_entry(address) else {
            return true;
        };
        self.in_directories.insert(address, writes - 1);
        false
    }

    /// Whether a key of either kind is being written.
    pub fn contains(&self, address: &Address) -> bool {
        match address.is_flat() {
            true => self.flats.is_being_written(address.hash),
            false => self.in_directories.contains_key(address),
        }
    }

    /// The keys being written that a page covers.
    pub fn within(&self, page: &Item, extent: &Extent) -> Vec<Bytes> {
        let Some(range) = extent.range(page) else {
            let is_written = page.chunk.is_none() && self.contains(&page.address);
            return Vec::from_iter(is_written.then(|| page.address.key.clone()));
        };
        let from_start = self.in_directories.range(&page.address..).map(|(address, _)| address);
        from_start.take_while(|own| range.contains(own)).map(|own| own.key.clone()).collect()
    }
}
