//! What the sequencer knows of one bucket.

use std::collections::HashSet;
use std::time::Instant;

use atoll_placement::{AddressRange, BucketId};

use crate::buffer::Buffer;
use crate::filters::RECEIPT_MS;
use crate::locks::table::LockTable;

/// How many directories of a bucket are remembered. Any other costs a lookup.
const REMEMBERED_DIRECTORIES: usize = 2048;

/// Names one opening of a bucket at this node. A bucket that leaves and comes back gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BucketKey(pub(crate) u64);

/// The life of a bucket at its owner, in order. A hand-over that fails goes back to `Open`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It only takes the outcomes of the transactions that a failed owner had prepared.
    Recovering,
    /// It takes every job.
    Open,
    /// A hand-over waits for the transactions that have pinned the bucket. New ones wait in turn, and
    /// other writes go on.
    Draining,
    /// A hand-over flushes the last commits, and all writers wait.
    Closing,
    /// It takes nothing more.
    Closed,
}

/// A bucket as its store has it when it is opened.
pub struct Opening {
    /// Which bucket it is.
    pub id: BucketId,
    /// Its addresses.
    pub range: AddressRange,
    /// The number of its last commit.
    pub version: u64,
    /// False only if none of its objects is a link or holds a large value.
    pub may_hold_blobs: bool,
    /// The time of the opening, unless it is known to have no receipt.
    pub receipts_before_ms: Option<u64>,
    /// False only if it has neither a marker nor an entry.
    pub may_have_directories: bool,
}

pub(crate) struct Bucket {
    pub(crate) key: BucketKey,
    pub(crate) id: BucketId,
    pub(crate) range: AddressRange,
    pub(crate) phase: Phase,
    /// How many buckets the node had begun to serve when it began with this one, which counts too.
    pub(crate) served_as: u64,
    /// Set while it cannot flush. It then takes no writes, or it would fill the whole buffer.
    pub(crate) is_faulty: bool,
    /// How many transactions keep it from being handed over.
    pub(crate) pins: usize,
    /// Whether it has been asked to flush, and has not begun.
    pub(crate) is_flush_due: bool,
    /// If not, a write that replaces an object need not look at it.
    pub(crate) may_hold_blobs: bool,
    /// From this time on, the node's filters know all its receipts that still count.
    pub(crate) receipts_known_from_ms: u64,
    /// Unset once they know all its markers and entries. Until then, how many have been looked up.
    pub(crate) directory_lookups: Option<usize>,
    pub(crate) buffer: Buffer,
    pub(crate) marked: Marked,
    pub(crate) locks: LockTable,
}

impl Bucket {
    pub(crate) fn new(key: BucketKey, opening: Opening, seed: u64, now: Instant) -> Self {
        let Opening {
            id,
            range,
            version,
            may_hold_blobs,
            receipts_before_ms,
            may_have_directories,
        } = opening;
        Self {
            key,
            id,
            range,
            phase: Phase::Recovering,
            served_as: u64::MAX,
            is_faulty: false,
            pins: 0,
            is_flush_due: false,
            may_hold_blobs,
            receipts_known_from_ms: receipts_before_ms.map_or(0, |at_ms| at_ms + RECEIPT_MS),
            directory_lookups: may_have_directories.then_some(0),
            buffer: Buffer::after(version, seed),
            marked: Marked::default(),
            locks: LockTable::new(now),
        }
    }
}

/// The hashes of some directories that have a marker, under one generation of the rules.
#[derive(Default)]
pub(crate) struct Marked {
    generation: u64,
    hashes: HashSet<u64>,
}

impl Marked {
    pub(crate) fn contains(&self, generation: u64, hash: u64) -> bool {
        self.generation == generation && self.hashes.contains(&hash)
    }

    pub(crate) fn insert(&mut self, generation: u64, hash: u64) {
        let is_outdated = std::mem::replace(&mut self.generation, generation) != generation;
        if is_outdated || self.hashes.len() == REMEMBERED_DIRECTORIES {
            self.hashes.clear();
        }
        self.hashes.insert(hash);
    }

    pub(crate) fn remove(&mut self, hash: u64) {
        self.hashes.remove(&hash);
    }
}
