//! How a node's `memory` is shared out.

use atoll_api::quantity::ByteSize;

const MIN_MEMORY: ByteSize = ByteSize::mebibytes(64);
const MIN_CACHE: ByteSize = ByteSize::mebibytes(1);
/// What must be left of `memory` beside the cache, or a quarter of it if that is more.
const MIN_WORKING: ByteSize = ByteSize::mebibytes(40);
/// The program itself, its threads and its connections.
const PROCESS_BYTES: usize = 24 << 20;
/// Room that eviction keeps free, so that a read never waits for a page to be forwarded.
const MAX_HEADROOM_BYTES: usize = 8 << 20;

/// What eviction keeps a cache of this size to.
pub fn keepable_bytes(capacity_bytes: usize) -> usize {
    capacity_bytes - (capacity_bytes / 8).min(MAX_HEADROOM_BYTES)
}

/// Sizes that a node cannot run with.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BudgetError {
    /// `memory` is below the least that works.
    #[error("a memory of {0} is too small; a node needs at least {MIN_MEMORY}")]
    Memory(ByteSize),
    /// `cacheSize` is too small, or leaves too little for the rest.
    #[error(
        "a cache of {cache} does not suit a memory of {memory}; choose from {MIN_CACHE} to {most}"
    )]
    Cache {
        /// The size that was asked for.
        cache: ByteSize,
        /// The node's memory.
        memory: ByteSize,
        /// The largest cache that fits.
        most: ByteSize,
    },
}

/// When a bucket stores small objects together, and how many.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    /// A flush with fewer rows packs no further cell. It costs little anyway, and should not wait
    /// for reads.
    pub flush_rows: usize,
    /// A cell is packed once a flush brings it this many objects.
    pub cell_rows: usize,
    /// A pack is divided beyond this size, since a read of one object fetches all of it.
    pub pack_bytes: usize,
}

/// The shares of a node's memory.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// The whole.
    pub memory_bytes: usize,
    /// Pages, and the directory of the pages that this node manages.
    pub cache_bytes: usize,
    /// Commits that are not flushed. Flushing takes as much again.
    pub buffer_bytes: usize,
    /// Blocks of the buckets' files, with their indexes and filters.
    pub block_cache_bytes: usize,
    /// The latest changes to buckets that are watched.
    pub history_bytes: usize,
    /// Requests that have been admitted and not answered.
    pub intake_bytes: usize,
    /// Replies that are put together from several pages.
    pub reply_bytes: usize,
    /// Chunks of large values on their way in or out.
    pub transfer_bytes: usize,
    /// Pages of objects that this node has asked for.
    pub miss_bytes: usize,
    /// Chunks that this node is loading as their manager.
    pub load_bytes: usize,
    /// Pages on their way to another holder.
    pub forward_bytes: usize,
    /// How many replays run at once, and how many merges of each of the two kinds. A merge holds about
    /// two files, and a replay four.
    pub background_jobs: usize,
    /// How many scans of buckets run at once. Each holds a block or two of every file.
    pub scans: usize,
    /// The size of the files that compaction writes.
    pub file_bytes: usize,
    /// How objects are stored in those.
    pub packing: Packing,
}

impl Budget {
    /// How much data the cache can keep, which is the node's capacity to the planner.
    pub fn capacity_bytes(&self) -> u64 {
        keepable_bytes(self.cache_bytes) as u64
    }

    /// How many connections of clients the gRPC port takes.
    pub fn grpc_connections(&self) -> usize {
        self.memory_bytes / (128 << 10)
    }

    /// The most that the columns which can be searched take of the cache.
    pub fn column_bytes(&self) -> usize {
        self.cache_bytes / 2
    }

    /// The part of that for their latest changes in this node's buckets.
    pub fn column_history_bytes(&self) -> usize {
        (self.cache_bytes / 32).min(16 << 20)
    }

    /// Shares out `memory`. The cache gets half, or as much as fits, unless `cache` says otherwise.
    pub fn new(memory: ByteSize, cache: Option<ByteSize>) -> Result<Self, BudgetError> {
        if memory < MIN_MEMORY {
            return Err(BudgetError::Memory(memory));
        }
        let most = ByteSize(memory.0 - MIN_WORKING.0.max(memory.0 / 4));
        let cache = cache.unwrap_or(ByteSize(memory.0 / 2).min(most));
        if !(MIN_CACHE..=most).contains(&cache) {
            return Err(BudgetError::Cache { cache, memory, most });
        }
        // The shares below, with what the background jobs hold, add up to 16 parts.
        let part = ((memory.0 - cache.0) as usize - PROCESS_BYTES) / 16;
        let background_jobs = (part >> 21).clamp(1, 4);
        let history_bytes = (part / 2).min(16 << 20);
        Ok(Self {
            memory_bytes: memory.0 as usize,
            cache_bytes: cache.0 as usize,
            // More would only make a failover's replay longer.
            buffer_bytes: (2 * part).min(64 << 20),
            block_cache_bytes: 2 * part - history_bytes,
            history_bytes,
            intake_bytes: part,
            reply_bytes: part,
            transfer_bytes: 2 * part,
            load_bytes: part,
            miss_bytes: part,
            forward_bytes: 2 * part,
            background_jobs,
            scans: (part >> 18).min(256),
            file_bytes: (part / 2 / background_jobs).min(64 << 20),
            packing: Packing { flush_rows: 2048, cell_rows: 8, pack_bytes: 32 << 10 },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_fit_the_memory() {
        for (memory, cache) in [(64, None), (64, Some(1)), (256, Some(192)), (65_536, None)] {
            let b =
                Budget::new(ByteSize::mebibytes(memory), cache.map(ByteSize::mebibytes)).unwrap();
            let pools = b.block_cache_bytes
                + b.history_bytes
                + b.intake_bytes
                + b.reply_bytes
                + b.transfer_bytes
                + b.load_bytes
                + b.miss_bytes
                + b.forward_bytes;
            let storage = 2 * b.buffer_bytes + 4 * b.background_jobs * b.file_bytes;
            assert!(PROCESS_BYTES + b.cache_bytes + pools + storage <= b.memory_bytes, "{b:?}");
        }
    }

    #[test]
    fn sizes_that_cannot_work_are_refused_with_the_limit() {
        let refusal = |memory, cache| {
            let budget = Budget::new(ByteSize::mebibytes(memory), Some(ByteSize::mebibytes(cache)));
            budget.unwrap_err().to_string()
        };
        assert!(refusal(32, 8).ends_with("at least 64Mi"));
        assert!(refusal(128, 128).ends_with("from 1Mi to 88Mi"));
    }
}
