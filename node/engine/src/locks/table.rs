//! The queues of one bucket's locks, from when each is first used until it is empty.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::RangeInclusive;
use std::task::Waker;
use std::time::{Duration, Instant};

use atoll_core::stored::lock_queue::Entry;
use atoll_placement::Address;
use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

/// The entries before this place lie in the head. Format 1 kept a whole queue there.
pub(super) const FIRST_PLACE_WITH_A_ROW: u64 = 1 << 20;
/// How many releases in one bucket are remembered.
const RELEASES: usize = 1024;

/// Names a lock while it is in the table. All locks share the table's maps, since a map of its own
/// would take each several times the memory of its one entry.
pub(super) type LockId = u64;

/// A lock, and the place of an entry in its order of arrival.
type Spot = (LockId, u64);

fn spots(lock: LockId) -> RangeInclusive<Spot> {
    (lock, 0)..=(lock, u64::MAX)
}

struct Waiter {
    entry: Entry,
    lapses_at: Instant,
    waker: Option<Waker>,
}

#[derive(Default)]
struct Size {
    entries: usize,
    bytes: usize,
}

pub(crate) struct LockTable {
    /// When this owner began to serve the bucket.
    pub(super) began: Instant,
    last_id: LockId,
    ids: HashMap<Address, LockId>,
    sizes: HashMap<LockId, Size>,
    entries: BTreeMap<Spot, Waiter>,
    /// By request id.
    places: HashMap<(LockId, Bytes), u64>,
    /// The entries that do not hold their lock.
    waiting: BTreeSet<Spot>,
    lapses: BTreeSet<(LockId, Instant, u64)>,
    /// Keeps a call that was still on its way from joining a queue again.
    released: VecDeque<u64>,
    /// The places whose entries have changed in this step.
    pub(super) changed: BTreeSet<u64>,
    /// The length of the keys that its waiters say they hold, which is most of a large entry.
    pub(crate) held_key_bytes: usize,
}

impl LockTable {
    pub(crate) fn new(began: Instant) -> Self {
        let (ids, sizes, entries, places, waiting, lapses, released, changed) = Default::default();
        Self {
            began,
            held_key_bytes: 0,
            last_id: 0,
            ids,
            sizes,
            entries,
            places,
            waiting,
            lapses,
            released,
            changed,
        }
    }

    pub(super) fn find(&self, address: &Address) -> Option<LockId> {
        self.ids.get(address).copied()
    }

    /// Adds a lock with the entries that are stored for it, each with its place.
    pub(super) fn load(&mut self, address: &Address, stored: Vec<(u64, Entry)>) -> LockId {
        self.last_id += 1;
        let key = Bytes::copy_from_slice(&address.key);
        self.ids.insert(Address { key, ..*address }, self.last_id);
        stored
            .iter()
            .for_each(|(place, entry)| self.insert((self.last_id, *place), entry, self.began));
        self.last_id
    }

    pub(super) fn unload_if_empty(&mut self, address: &Address, lock: LockId) {
        if self.queue(lock).next().is_none() {
            self.ids.remove(address);
            self.sizes.remove(&lock);
        }
    }

    /// Its entries in order of arrival, each with its place.
    pub(super) fn queue(&self, lock: LockId) -> impl DoubleEndedIterator<Item = (u64, &Entry)> {
        self.entries.range(spots(lock)).map(|((_, place), waiter)| (*place, &waiter.entry))
    }

    pub(super) fn entry(&self, lock: LockId, place: u64) -> Option<&Entry> {
        self.entries.get(&(lock, place)).map(|waiter| &waiter.entry)
    }

    pub(super) fn place_of(&self, lock: LockId, request_id: &Bytes) -> Option<u64> {
        self.places.get(&(lock, request_id.clone())).copied()
    }

    /// The number of its entries, and their encoded length.
    pub(super) fn size(&self, lock: LockId) -> (usize, usize) {
        self.sizes.get(&lock).map_or((0, 0), |size| (size.entries, size.bytes))
    }

    pub(super) fn first_lapse(&self, lock: LockId) -> Option<(Instant, u64)> {
        let first = self.lapses.range((lock, self.began, 0)..).next();
        first.filter(|(own, ..)| *own == lock).map(|(_, at, place)| (*at, *place))
    }

    /// Whether an entry could hold the lock beside all who hold it now.
    fn fits(&self, lock: LockId, entry: &Entry) -> bool {
        let holder = self.queue(lock).next().filter(|(_, first)| first.token.is_some());
        holder.is_none_or(|(_, holder)| holder.shared && entry.shared)
    }

    /// Whether an entry that joins now would hold the lock at once.
    pub(super) fn is_free_for(&self, lock: LockId, entry: &Entry) -> bool {
        self.waiting.range(spots(lock)).next().is_none() && self.fits(lock, entry)
    }

    pub(super) fn push(&mut self, lock: LockId, entry: &Entry, now: Instant) {
        let last = self.queue(lock).next_back().map(|(place, _)| place);
        let place = last.map_or(0, |last| FIRST_PLACE_WITH_A_ROW.max(last + 1));
        self.insert((lock, place), &Entry { token: None, ..entry.clone() }, now);
        self.changed.insert(place);
    }

    fn insert(&mut self, (lock, place): Spot, entry: &Entry, renewed_at: Instant) {
        let entry = copied(entry);
        let (lapses_at, size) =
            (lapse_after(renewed_at, &entry), self.sizes.entry(lock).or_default());
        (size.entries, size.bytes) = (size.entries + 1, size.bytes + entry.encoded_len());
        self.held_key_bytes += held_key_bytes(&entry);
        self.places.insert((lock, entry.request_id.clone()), place);
        self.waiting.extend(entry.token.is_none().then_some((lock, place)));
        self.lapses.insert((lock, lapses_at, place));
        self.entries.insert((lock, place), Waiter { entry, lapses_at, waker: None });
    }

    pub(super) fn remove(&mut self, lock: LockId, place: u64) {
        let Some(Waiter { entry, lapses_at, waker }) = self.entries.remove(&(lock, place)) else {
            return;
        };
        let size = self.sizes.entry(lock).or_default();
        (size.entries, size.bytes) = (size.entries - 1, size.bytes - entry.encoded_len());
        self.held_key_bytes -= held_key_bytes(&entry);
        self.places.remove(&(lock, entry.request_id));
        self.waiting.remove(&(lock, place));
        self.lapses.remove(&(lock, lapses_at, place));
        self.changed.insert(place);
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn renew(&mut self, lock: LockId, place: u64, now: Instant) {
        let Some(waiter) = self.entries.get_mut(&(lock, place)) else { return };
        self.lapses.remove(&(lock, waiter.lapses_at, place));
        waiter.lapses_at = lapse_after(now, &waiter.entry);
        self.lapses.insert((lock, waiter.lapses_at, place));
    }

    /// Gives a token to those whose turn has come, and wakes them.
    pub(super) fn grant(&mut self, lock: LockId, token: u64) {
        while let Some(&spot) = self.waiting.range(spots(lock)).next()
            && self.fits(lock, &self.entries[&spot].entry)
            && let Some(Waiter { entry, waker, .. }) = self.entries.get_mut(&spot)
        {
            let size = self.sizes.entry(lock).or_default();
            size.bytes -= entry.encoded_len();
            self.held_key_bytes -= held_key_bytes(entry);
            (entry.token, entry.held_keys) = (Some(token), Vec::new());
            // What is left would keep the memory of those keys.
            *entry = copied(entry);
            self.places.remove(&(lock, entry.request_id.clone()));
            self.places.insert((lock, entry.request_id.clone()), spot.1);
            size.bytes += entry.encoded_len();
            waker.take().into_iter().for_each(Waker::wake);
            self.waiting.remove(&spot);
            self.changed.insert(spot.1);
        }
    }

    /// Has `waker` woken when a request stops waiting. Returns false if it is not waiting.
    pub(super) fn wake_when_done(
        &mut self,
        address: &Address,
        request_id: &Bytes,
        waker: &Waker,
    ) -> bool {
        let spot =
            self.find(address).and_then(|lock| Some((lock, self.place_of(lock, request_id)?)));
        let waiter = spot.and_then(|spot| self.entries.get_mut(&spot));
        let waiter = waiter.filter(|waiter| waiter.entry.token.is_none());
        waiter.map(|waiter| waiter.waker = Some(waker.clone())).is_some()
    }

    pub(super) fn note_release(&mut self, address: &Address, request_id: &[u8]) {
        self.released.truncate(RELEASES - 1);
        self.released.push_front(address.fingerprint(xxh3_64(request_id)));
    }

    pub(super) fn was_released(&self, address: &Address, request_id: &[u8]) -> bool {
        self.released.contains(&address.fingerprint(xxh3_64(request_id)))
    }
}

/// A copy in memory of its own. An entry's parts may keep a far larger message alive.
fn copied(entry: &Entry) -> Entry {
    Entry::decode(Bytes::from(entry.encode_to_vec())).unwrap_or_else(|_| entry.clone())
}

fn held_key_bytes(entry: &Entry) -> usize {
    entry.held_keys.iter().map(Bytes::len).sum()
}

fn lapse_after(renewed_at: Instant, entry: &Entry) -> Instant {
    renewed_at + Duration::from_millis(entry.lease_ms)
}
