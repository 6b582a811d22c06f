//! The flat keys of one range of hashes.

use std::time::Instant;

use atoll_placement::{Address, NodeId, Tenancy};
use bytes::Bytes;
use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::arena::{Arena, Handle};
use super::entry::{Entry, Flag};
use super::writes::Writes;
use crate::holder::held::{Held, Label};
use crate::holder::queue::{HASH_MASK, Ticket};
use crate::lease::LeaseView;
use crate::page::{Extent, Item, Page};

/// What many entries have in common.
struct Origin {
    manager: NodeId,
    bequeathed: Option<Tenancy>,
    /// Unset if its entries may never answer.
    lease: Option<LeaseView>,
    entries: usize,
}

#[derive(Default)]
pub(super) struct Origins(Vec<Origin>);

impl Origins {
    /// Counts one more entry of an origin, and returns its number.
    pub(super) fn join(&mut self, label: &Label, lease: Option<&LeaseView>) -> u16 {
        let Label { manager, bequeathed, .. } = *label;
        let is_same =
            |o: &Origin| o.entries > 0 && (o.manager, o.bequeathed) == (manager, bequeathed);
        let index = self.0.iter().position(is_same).unwrap_or_else(|| {
            let origin = Origin { manager, bequeathed, lease: lease.cloned(), entries: 0 };
            let index = self.0.iter().position(|old| old.entries == 0).unwrap_or(self.0.len());
            self.0.splice(index..self.0.len().min(index + 1), [origin]);
            index
        });
        self.0[index].entries += 1;
        index.try_into().expect("a shard has fewer managers and bequests than that")
    }

    pub(super) fn leave(&mut self, entry: &Entry<impl AsRef<[u8]>>) {
        self.0[usize::from(entry.origin())].entries -= 1;
    }

    pub(super) fn give_up_leases(&mut self) {
        self.0.iter_mut().for_each(|origin| origin.lease = None);
    }

    #[inline]
    pub(super) fn may_answer(&self, entry: &Entry<impl AsRef<[u8]>>, now: Instant) -> bool {
        let lease = &self.0[usize::from(entry.origin())].lease;
        !entry.is(Flag::Hidden) && lease.as_ref().is_some_and(|lease| lease.is_valid(now))
    }

    #[inline]
    pub(super) fn label(&self, entry: &Entry<impl AsRef<[u8]>>) -> Label {
        let Origin { manager, bequeathed, .. } = self.0[usize::from(entry.origin())];
        Label { manager, granted: entry.granted(), usage: entry.usage(), bequeathed }
    }

    /// An entry as the page that it stands for.
    pub(super) fn unpack(
        &self,
        hash: u64,
        entry: &Entry<impl AsRef<[u8]>>,
        is_being_written: bool,
    ) -> Held {
        let key = Bytes::copy_from_slice(entry.key());
        let object = entry.record().map(|record| (entry.key(), record));
        let id = Item::object(Address { hash, key: key.clone() });
        let mut page = Page::of_objects(id, Extent::One, object.as_slice());
        page.holes.extend((is_being_written || entry.is(Flag::Hidden)).then_some(key));
        Held { page, label: self.label(entry) }
    }
}

#[derive(Default)]
pub(super) struct Shard {
    pub(super) writes: Writes,
    pub(super) table: HashTable<Handle>,
    pub(super) arena: Arena,
    pub(super) origins: Origins,
}

impl Shard {
    #[inline]
    pub(super) fn find(&mut self, hash: u64, key: &[u8]) -> Option<(Entry<&mut [u8]>, &Origins)> {
        let handle = *self.table.find(spread(hash), |at| self.arena.get(*at).key() == key)?;
        Some((self.arena.get_mut(handle), &self.origins))
    }

    pub(super) fn by_ticket(&mut self, ticket: Ticket) -> Option<(Entry<&mut [u8]>, &Origins)> {
        let has_it =
            |entry: Entry<&[u8]>| Ticket::of_flat(hash_of(&entry), entry.granted()) == ticket;
        let handle =
            *self.table.find(spread(ticket.flat_hash()?), |at| has_it(self.arena.get(*at)))?;
        Some((self.arena.get_mut(handle), &self.origins))
    }

    /// The place of the first entry that may have this hash. The entry is not looked at.
    #[inline]
    pub(super) fn likely_entry(&self, hash: u64) -> Option<Handle> {
        self.table.iter_hash(spread(hash)).next().copied()
    }

    /// Adds the entry that consists of these parts. Returns its cost.
    pub(super) fn insert(&mut self, hash: u64, parts: &[&[u8]]) -> usize {
        let handle = self.arena.push(parts);
        self.table.insert_unique(spread(hash), handle, |at| spread(hash_of(&self.arena.get(*at))));
        self.arena.get(handle).cost_bytes()
    }

    /// Shows `last_look` the entry before it goes.
    pub(super) fn remove<T>(
        &mut self,
        Address { hash, key }: &Address,
        last_look: impl FnOnce(&Entry<&[u8]>, &mut Origins) -> T,
    ) -> Option<T> {
        let found = self.table.find_entry(spread(*hash), |at| self.arena.get(*at).key() == key);
        let (handle, _) = found.ok()?.remove();
        let result = last_look(&self.arena.get(handle), &mut self.origins);
        self.arena.release(handle);
        self.trim();
        Some(result)
    }

    /// Returns the memory of what has been removed, once that is worth it.
    pub(super) fn trim(&mut self) {
        self.arena.clean(|entry, old, new| {
            let place = self.table.find_mut(spread(hash_of(entry)), |at| *at == old);
            *place.expect("a live entry is in the table") = new;
        });
        if self.table.len() * 4 < self.table.num_buckets() {
            self.table.shrink_to_fit(|at| spread(hash_of(&self.arena.get(*at))));
        }
    }
}

/// A flat key is its own directory.
pub(super) fn hash_of(entry: &Entry<impl AsRef<[u8]>>) -> u64 {
    xxh3_64(entry.key())
}

/// The table tells entries apart by their first bits, which are the same within a shard. A ticket
/// has enough of the hash to find its entry.
#[inline]
fn spread(hash: u64) -> u64 {
    (hash >> HASH_MASK.trailing_zeros()).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
