//! The buckets of a node: their lives, what readers see of their buffers, and which to flush next.

use std::time::Instant;

use atoll_core::Rejection;
use atoll_core::RowRef;
use atoll_core::log::Ticket;
use atoll_core::rows::{self, Overlay, RowRange};
use atoll_placement::Address;

use crate::bucket::{Bucket, BucketKey, Opening, Phase};
use crate::buffer::Prefetch;
use crate::locks::table::LockTable;

/// The buckets that a node has open. A call about one that has been removed does nothing.
pub struct Buckets {
    /// In order of address.
    pub(crate) all: Vec<Bucket>,
    last_key: u64,
    served_count: u64,
    seed: u64,
    /// The size of the node's buffer.
    capacity_bytes: usize,
}

impl Buckets {
    pub(crate) fn new(capacity_bytes: usize, seed: u64) -> Self {
        Self { all: Vec::new(), last_key: 0, served_count: 0, seed, capacity_bytes }
    }

    /// Adds a bucket, which is [`Phase::Recovering`] until it is served.
    pub fn add(&mut self, opening: Opening, now: Instant) -> BucketKey {
        self.last_key += 1;
        let place = self.all.partition_point(|other| other.range.start < opening.range.start);
        self.all.insert(place, Bucket::new(BucketKey(self.last_key), opening, self.seed, now));
        BucketKey(self.last_key)
    }

    /// Opens a bucket to all jobs. Every lock's lease starts anew. Returns [`Self::served_count`].
    pub fn serve(&mut self, key: BucketKey, now: Instant) -> u64 {
        self.served_count += 1;
        let served_as = self.served_count;
        self.change(key, |bucket| {
            (bucket.phase, bucket.served_as) = (Phase::Open, served_as);
            bucket.locks = LockTable::new(now);
        });
        served_as
    }

    /// How many buckets the node has begun to serve.
    pub fn served_count(&self) -> u64 {
        self.served_count
    }

    /// Takes a step of a hand-over.
    pub fn set_phase(&mut self, key: BucketKey, phase: Phase) {
        self.change(key, |bucket| bucket.phase = phase);
    }

    /// A bucket that has been removed counts as closed.
    pub fn phase(&self, key: BucketKey) -> Phase {
        self.get(key).map_or(Phase::Closed, |bucket| bucket.phase)
    }

    /// Notes whether a bucket's last flush has failed.
    pub fn set_faulty(&mut self, key: BucketKey, is_faulty: bool) {
        self.change(key, |bucket| bucket.is_faulty = is_faulty);
    }

    /// Forgets a bucket that is closed and flushed.
    pub fn remove(&mut self, key: BucketKey) {
        self.all.retain(|bucket| bucket.key != key);
    }

    /// Keeps some buckets from being handed over. Returns false, and pins none, while a hand-over of
    /// any of them is under way.
    pub fn pin(&mut self, keys: &[BucketKey]) -> Result<bool, Rejection> {
        if keys.iter().any(|key| self.phase(*key) == Phase::Closed) {
            return Err(Rejection::Moved);
        }
        let are_open = keys.iter().all(|key| self.phase(*key) == Phase::Open);
        for key in keys.iter().filter(|_| are_open) {
            self.change(*key, |bucket| bucket.pins += 1);
        }
        Ok(are_open)
    }

    /// Undoes [`Self::pin`]. Returns whether a hand-over can now go on.
    pub fn unpin(&mut self, keys: &[BucketKey]) -> bool {
        keys.iter().for_each(|key| self.change(*key, |bucket| bucket.pins -= 1));
        keys.iter().any(|key| self.phase(*key) == Phase::Draining && !self.is_pinned(*key))
    }

    /// Whether a transaction keeps a bucket from being handed over.
    pub fn is_pinned(&self, key: BucketKey) -> bool {
        self.get(key).is_some_and(|bucket| bucket.pins > 0)
    }

    /// A published row, if the buffer knows it.
    pub fn published(&self, bucket: BucketKey, key: &[u8]) -> Option<RowRef<'_>> {
        self.get(bucket)?.buffer.published(key)
    }

    /// The same in whichever bucket has an address, while that is served.
    pub fn published_at(&self, address: &Address, key: &[u8]) -> Option<RowRef<'_>> {
        let bucket = &self.all[self.place_of(address)?];
        let is_served = !matches!(bucket.phase, Phase::Recovering | Phase::Closed);
        bucket.buffer.published(key).filter(|_| is_served)
    }

    /// Makes it faster to look up or to stage the rows of the first few of some objects.
    pub fn prefetch<'a>(&self, addresses: impl Iterator<Item = &'a Address>) {
        if addresses.size_hint().0 < 2 {
            return;
        }
        let (mut prefetch, mut key) = (Prefetch::default(), Vec::new());
        for (address, place) in addresses.filter_map(|at| Some((at, self.place_of(at)?))) {
            rows::write_object_key(&mut key, address);
            self.all[place].buffer.add_to(&mut prefetch, &key);
            if prefetch.is_full() {
                break;
            }
        }
        prefetch.fetch();
    }

    /// The buffer's first published rows in a range, up to a number of rows and about a size.
    pub fn overlay(
        &mut self,
        bucket: BucketKey,
        range: &RowRange,
        max_rows: usize,
        max_bytes: usize,
    ) -> Overlay {
        let overlay =
            self.get_mut(bucket).map(|own| own.buffer.overlay(range, max_rows, max_bytes));
        overlay.unwrap_or_default()
    }

    /// The ticket of a bucket's last commit, unless that is published.
    pub fn last_staged(&self, key: BucketKey) -> Option<Ticket> {
        self.get(key)?.buffer.last_staged()
    }

    /// Whether a bucket has anything that a flush could take now.
    pub fn has_published(&self, key: BucketKey) -> bool {
        self.get(key).is_some_and(|own| own.buffer.has_published() || own.buffer.frozen().is_some())
    }

    /// The ticket of a bucket's first commit that is not flushed.
    pub fn first_unflushed_in(&self, key: BucketKey) -> Option<Ticket> {
        self.get(key)?.buffer.first_ticket()
    }

    /// Whether a flush of a bucket is under way, or has failed.
    pub fn has_frozen(&self, key: BucketKey) -> bool {
        self.get(key).is_some_and(|bucket| bucket.buffer.frozen().is_some())
    }

    /// Whether a directory is known to have a marker, under one generation of the rules.
    pub fn is_marked(&self, key: BucketKey, generation: u64, address: &Address) -> bool {
        self.get(key).is_some_and(|bucket| bucket.marked.contains(generation, address.hash))
    }

    /// Remembers that it has. The caller must hold a key in the directory.
    pub fn note_marked(&mut self, key: BucketKey, generation: u64, address: &Address) {
        self.change(key, |bucket| bucket.marked.insert(generation, address.hash));
    }

    /// Call it while no write can reach a directory whose marker may go.
    pub fn forget_marked(&mut self, key: BucketKey, address: &Address) {
        self.change(key, |bucket| bucket.marked.remove(address.hash));
    }

    /// The memory of all buffered commits.
    pub(crate) fn weight_bytes(&self) -> usize {
        self.all.iter().map(|bucket| bucket.buffer.weight_bytes()).sum()
    }

    /// The first commit that is not flushed.
    pub(crate) fn first_unflushed(&self) -> Option<Ticket> {
        self.all.iter().filter_map(|bucket| bucket.buffer.first_ticket()).min()
    }

    /// The next bucket that should flush, if any. It is not named again before its flush has begun.
    ///
    /// The store's cost for each row falls as flushes grow, so the buffer is kept well filled, and
    /// only its oldest bucket is flushed. Under an even load that holds twice the average. Taking
    /// the oldest also bounds how much of the log a successor has to replay.
    pub fn next_to_flush(&mut self, lacks_room: bool) -> Option<BucketKey> {
        let capacity_bytes = self.capacity_bytes;
        let is_idle = |bucket: &Bucket| !bucket.is_flush_due && !bucket.is_faulty;
        let (mut idle_bytes, mut flushes, mut is_any_large) = (0, 0, false);
        let is_large = |bucket: &Bucket| bucket.buffer.flush_bytes().0 > capacity_bytes / 8 * 3;
        for bucket in self.all.iter().filter(|bucket| !bucket.is_faulty) {
            flushes += usize::from(bucket.is_flush_due || bucket.buffer.frozen().is_some());
            if is_idle(bucket) {
                idle_bytes += bucket.buffer.active_bytes();
                is_any_large |= is_large(bucket);
            }
        }
        // One flush may hang for some seconds before it fails, so writers who wait get a second.
        let is_crowded = idle_bytes > capacity_bytes / 8 * 5 || (lacks_room && flushes < 2);
        if !is_crowded && !is_any_large {
            return None;
        }
        let candidates =
            self.all.iter_mut().filter(|own| is_idle(own) && (is_crowded || is_large(own)));
        let candidates =
            candidates.filter_map(|bucket| Some((bucket.buffer.first_active()?, bucket)));
        let (_, oldest) = candidates.min_by_key(|(ticket, _)| *ticket)?;
        oldest.is_flush_due = true;
        Some(oldest.key)
    }

    /// Whether a bucket takes no more writes until it has flushed. That leaves room for the others
    /// if its flushes hang, and bounds the memory that one flush takes.
    pub(crate) fn is_full(&self, bucket: &Bucket) -> bool {
        let (active_bytes, frozen_bytes) = bucket.buffer.flush_bytes();
        (active_bytes + frozen_bytes).max(bucket.buffer.weight_bytes())
            > self.capacity_bytes / 4 * 3
    }

    /// Whether the waiters at locks have named so many held keys that they may name no more.
    pub(crate) fn has_many_held_keys(&self) -> bool {
        let bytes: usize = self.all.iter().map(|bucket| bucket.locks.held_key_bytes).sum();
        bytes > self.capacity_bytes / 2
    }

    /// The index of the bucket that has an address.
    pub(crate) fn place_of(&self, address: &Address) -> Option<usize> {
        // A search by the hash alone takes no branches. Only the pieces of one directory share theirs.
        let count = self.all.partition_point(|bucket| bucket.range.start.hash <= address.hash);
        let place = self.all[..count].iter().rposition(|bucket| bucket.range.start <= *address)?;
        self.all[place].range.end.as_ref().is_none_or(|end| address < end).then_some(place)
    }

    pub(crate) fn get(&self, key: BucketKey) -> Option<&Bucket> {
        self.all.iter().find(|bucket| bucket.key == key)
    }

    pub(crate) fn get_mut(&mut self, key: BucketKey) -> Option<&mut Bucket> {
        self.all.iter_mut().find(|bucket| bucket.key == key)
    }

    fn change(&mut self, key: BucketKey, change: impl FnOnce(&mut Bucket)) {
        self.get_mut(key).map(change);
    }
}
