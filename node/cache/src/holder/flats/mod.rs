//! The flat keys that a holder has. Each is a page of its own, so there may be millions.
//!
//! They are packed into hash tables, and a hit locks only the one that it reads. All other changes
//! are the holder's, under its lock.

mod arena;
mod entry;
mod shard;
mod writes;

use std::sync::Arc;
use std::time::Instant;

use atoll_placement::{Address, AddressRange, Place};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

pub use self::entry::flat_cost_bytes;
use self::entry::{Entry, Flag};
use self::shard::{Shard, hash_of};
use super::held::{Fate, Held, Label};
use super::queue::{HASH_MASK, Ticket};
use super::usage::{Clock, Tally, Usage};
use crate::lease::LeaseView;
use crate::page::{Content, Item};

/// A cache has a shard for each so much of its size, since each keeps a block open.
const BYTES_PER_SHARD: usize = 512 << 10;
const MAX_SHARDS: usize = 256;

/// How many keys are worth fetching into the processor's cache at once.
pub const WARM_KEYS: usize = 16;
const CACHE_LINE_BYTES: usize = 64;

/// What readers share with the holder.
pub struct Shards {
    /// In order of hash.
    shards: Box<[Mutex<Shard>]>,
    clock: Clock,
}

impl Shards {
    /// Shows `answer` what is known of a key, if that is under a lease, and counts a use.
    pub fn read<T>(
        &self,
        hash: u64,
        key: &[u8],
        now: impl FnOnce() -> Instant,
        answer: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Option<T> {
        let mut shard = self.lock(hash);
        if shard.writes.contain(hash) {
            return None;
        }
        let (mut entry, origins) = shard.find(hash, key)?;
        let (now, mut usage) = (now(), entry.usage());
        if !origins.may_answer(&entry, now) {
            return None;
        }
        usage.hit(self.clock.at(now), true);
        entry.set_usage(usage);
        Some(answer(entry.record()))
    }

    /// Brings up to [`WARM_KEYS`] entries into the processor's cache. Most of a hit's time goes
    /// into waiting for memory, and loads overlap only if no lock is taken between them.
    pub fn warm(&self, places: &[Place]) {
        let shards: [_; WARM_KEYS] = std::array::from_fn(|index| {
            let place = places.get(index).filter(|place| place.is_flat)?;
            Some((self.shards[self.shard_of(place.hash)].try_lock()?, place.hash))
        });
        // Each step is a short loop of its own, so that the processor has all its loads under way.
        let (mut handles, mut entries) = ([None; WARM_KEYS], [&[][..]; WARM_KEYS]);
        for (locked, handle) in shards.iter().zip(&mut handles) {
            *handle = locked.as_ref().and_then(|(shard, hash)| shard.likely_entry(*hash));
        }
        for ((locked, handle), entry) in shards.iter().zip(handles).zip(&mut entries) {
            if let Some(((shard, _), handle)) = locked.as_ref().zip(handle) {
                *entry = shard.arena.get(handle).0;
            }
        }
        let mut sum = 0;
        for entry in entries {
            for line in 0..4 {
                sum ^= entry.get(line * CACHE_LINE_BYTES).copied().unwrap_or_default();
            }
        }
        std::hint::black_box(sum);
    }

    /// Whether a key that this node manages is being written, or another with the same hash.
    pub(crate) fn is_being_written(&self, hash: u64) -> bool {
        self.lock(hash).writes.contain(hash)
    }

    #[inline]
    fn lock(&self, hash: u64) -> MutexGuard<'_, Shard> {
        self.shards[self.shard_of(hash)].lock()
    }

    #[inline]
    fn shard_of(&self, hash: u64) -> usize {
        ((u128::from(hash & HASH_MASK) * self.shards.len() as u128) >> u64::BITS) as usize
    }

    fn within(&self, range: &AddressRange) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        let last = self.shard_of(range.end.as_ref().map_or(u64::MAX, |end| end.hash));
        self.shards[..=last].iter().skip(self.shard_of(range.start.hash)).map(Mutex::lock)
    }
}

/// What has become of the manager's own copy of a key at the end of a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterWrite {
    /// Another write of the key is under way.
    StillWritten,
    NotHeld,
    Refilled,
    /// It will never answer again.
    Outdated,
}

pub(super) struct Flats {
    pub(super) shards: Arc<Shards>,
    pub(super) tally: Tally,
}

impl Flats {
    pub(super) fn new(capacity_bytes: usize, clock: Clock) -> Self {
        let count = (capacity_bytes / BYTES_PER_SHARD).clamp(1, MAX_SHARDS);
        let shards = std::iter::repeat_with(Mutex::default).take(count).collect();
        Self { shards: Arc::new(Shards { shards, clock }), tally: Tally::default() }
    }

    pub(super) fn get(&self, Address { hash, key }: &Address) -> Option<Held> {
        let mut shard = self.shards.lock(*hash);
        let is_being_written = shard.writes.contain(*hash);
        shard
            .find(*hash, key)
            .map(|(entry, origins)| origins.unpack(*hash, &entry, is_being_written))
    }

    pub(super) fn label(&self, Address { hash, key }: &Address) -> Option<Label> {
        self.shards.lock(*hash).find(*hash, key).map(|(entry, origins)| origins.label(&entry))
    }

    pub(super) fn usage(&self, ticket: Ticket) -> Option<Usage> {
        self.shards.lock(ticket.flat_hash()?).by_ticket(ticket).map(|(entry, _)| entry.usage())
    }

    /// The id, the label and the cost of a ticket's key.
    pub(super) fn describe(&self, ticket: Ticket) -> Option<(Item, Label, usize)> {
        let mut shard = self.shards.lock(ticket.flat_hash()?);
        let (entry, origins) = shard.by_ticket(ticket)?;
        Some((id_of(&entry), origins.label(&entry), entry.cost_bytes()))
    }

    pub(super) fn restate(&mut self, ticket: Ticket, change: impl FnOnce(&mut Usage)) {
        let Some(mut shard) = ticket.flat_hash().map(|hash| self.shards.lock(hash)) else { return };
        let Some((mut entry, _)) = shard.by_ticket(ticket) else { return };
        let mut usage = entry.usage();
        self.tally.subtract(&usage, entry.cost_bytes());
        change(&mut usage);
        self.tally.add(&usage, entry.cost_bytes());
        entry.set_usage(usage);
    }

    /// There must be no entry for the key.
    pub(super) fn insert(
        &mut self,
        Address { hash, key }: &Address,
        content: &Content,
        label: &Label,
        lease: &LeaseView,
    ) -> Ticket {
        let mut shard = self.shards.lock(*hash);
        let mut entry = Entry::granted_at(label.granted);
        entry.set_origin(shard.origins.join(label, Some(lease)));
        entry.set_usage(label.usage);
        self.tally.add(&label.usage, shard.insert(*hash, &entry.parts(key, content.as_deref())));
        Ticket::of_flat(*hash, label.granted)
    }

    /// Keeps a key from answering until [`Self::end_write`].
    #[inline]
    pub(super) fn begin_write(&mut self, hash: u64) {
        self.shards.lock(hash).writes.begin(hash);
    }

    /// Ends one write of a key. After the last, its entry gets the new `content`, if that is known and
    /// `is_own` accepts the entry's label. Any other entry is left hidden.
    #[inline]
    pub(super) fn end_write(
        &mut self,
        address: &Address,
        content: Option<&Content>,
        is_own: impl FnOnce(&Label) -> bool,
    ) -> AfterWrite {
        let mut shard = self.shards.lock(address.hash);
        let is_last = shard.writes.end(address.hash);
        let Some((mut entry, origins)) = shard.find(address.hash, &address.key) else {
            return if is_last { AfterWrite::NotHeld } else { AfterWrite::StillWritten };
        };
        entry.set(Flag::Hidden, true);
        let content = match (is_last, is_own(&origins.label(&entry)), content) {
            (false, ..) => return AfterWrite::StillWritten,
            (true, false, _) => return AfterWrite::NotHeld,
            (true, true, None) => return AfterWrite::Outdated,
            (true, true, Some(content)) => content,
        };
        entry.set(Flag::Hidden, false);
        if !entry.overwrite(content.as_deref())
            && let Some(mut header) = shard.remove(address, |old, _| old.header())
        {
            self.tally.subtract(&header.usage(), header.cost_bytes());
            let bytes = shard.insert(address.hash, &header.parts(&address.key, content.as_deref()));
            self.tally.add(&header.usage(), bytes);
        }
        AfterWrite::Refilled
    }

    pub(super) fn remove(&mut self, address: &Address) -> Option<Label> {
        self.shards.lock(address.hash).remove(address, |entry, origins| {
            let label = origins.label(entry);
            origins.leave(entry);
            self.tally.subtract(&label.usage, entry.cost_bytes());
            label
        })
    }

    pub(super) fn give_up_leases(&mut self) {
        self.shards.shards.iter().for_each(|shard| shard.lock().origins.give_up_leases());
    }

    /// Up to `limit` keys in a range whose labels `is_wanted` accepts.
    pub(super) fn list(
        &self,
        range: &AddressRange,
        limit: usize,
        is_wanted: impl Fn(&Label) -> bool,
    ) -> Vec<Item> {
        let mut items = Vec::new();
        for shard in self.shards.within(range) {
            let entries = shard.table.iter().map(|at| shard.arena.get(*at));
            let wanted = entries.filter(|e| is_wanted(&shard.origins.label(e)));
            let wanted = wanted.filter(|entry| lies_in(range, entry)).take(limit - items.len());
            items.extend(wanted.map(|entry| id_of(&entry)));
        }
        items
    }

    /// Decides on each key in a range, and shows `dropped` those that go.
    pub(super) fn sift(
        &mut self,
        range: &AddressRange,
        mut fate: impl FnMut(&Label) -> Fate,
        mut dropped: impl FnMut(Item, Label),
    ) {
        for mut shard in self.shards.within(range) {
            let Shard { table, arena, origins, .. } = &mut *shard;
            table.retain(|at| {
                let entry = &mut arena.get_mut(*at);
                let label = origins.label(entry);
                match if lies_in(range, entry) { fate(&label) } else { Fate::Keep } {
                    Fate::Keep => return true,
                    Fate::Bequeath(tenancy) => {
                        origins.leave(entry);
                        let label = Label { bequeathed: Some(tenancy), ..label };
                        entry.set_origin(origins.join(&label, None));
                        return true;
                    }
                    Fate::Drop => dropped(id_of(entry), label),
                }
                origins.leave(entry);
                self.tally.subtract(&label.usage, entry.cost_bytes());
                arena.release(*at);
                false
            });
            shard.trim();
        }
    }
}

fn id_of(entry: &Entry<impl AsRef<[u8]>>) -> Item {
    Item::object(Address { hash: hash_of(entry), key: Bytes::copy_from_slice(entry.key()) })
}

fn lies_in(AddressRange { start, end }: &AddressRange, entry: &Entry<impl AsRef<[u8]>>) -> bool {
    let place = (hash_of(entry), entry.key());
    (start.hash, &start.key[..]) <= place
        && end.as_ref().is_none_or(|end| place < (end.hash, &end.key[..]))
}
