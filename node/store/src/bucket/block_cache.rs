//! The one cache of SlateDB blocks, indexes and filters that a node's buckets share.

use async_trait::async_trait;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use slatedb::Error;
use slatedb::db_cache::{CachedEntry, CachedKey, DbCache};

const ENTRY_OVERHEAD_BYTES: u64 = 256;

#[derive(Clone)]
struct ByBytes;

impl Weighter<CachedKey, CachedEntry> for ByBytes {
    fn weight(&self, _: &CachedKey, entry: &CachedEntry) -> u64 {
        entry.size() as u64 + ENTRY_OVERHEAD_BYTES
    }
}

pub(super) struct BlockCache(Cache<CachedKey, CachedEntry, ByBytes>);

impl BlockCache {
    pub(super) fn new(capacity_bytes: usize) -> Self {
        let options = OptionsBuilder::new()
            .estimated_items_capacity(capacity_bytes / 4096)
            .weight_capacity(capacity_bytes as u64)
            // An entry must fit its shard, and a large file's filter is large.
            .shards((capacity_bytes >> 23).clamp(1, 16))
            .build()
            .expect("both capacities are set");
        let (hasher, lifecycle) = (DefaultHashBuilder::default(), DefaultLifecycle::default());
        Self(Cache::with_options(options, ByBytes, hasher, lifecycle))
    }
}

#[async_trait]
impl DbCache for BlockCache {
    async fn get_block(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        Ok(self.0.get(key))
    }

    async fn get_index(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        Ok(self.0.get(key))
    }

    async fn get_filter(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        Ok(self.0.get(key))
    }

    async fn get_stats(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        Ok(self.0.get(key))
    }

    async fn insert(&self, key: CachedKey, entry: CachedEntry) {
        self.0.insert(key, entry);
    }

    async fn remove(&self, key: &CachedKey) {
        self.0.remove(key);
    }

    fn entry_count(&self) -> u64 {
        self.0.len() as u64
    }
}
