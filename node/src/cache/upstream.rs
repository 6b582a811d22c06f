//! What lies behind the cache.

use async_trait::async_trait;
use atoll_cache::{Content, Item, Source};
use atoll_placement::{Address, AddressRange};
use atoll_runtime::Error;
use bytes::Bytes;

/// Where a manager gets what no holder has. Each read first checks what `ready` does.
#[async_trait]
pub(crate) trait Upstream: Send + Sync {
    /// Succeeds if this node may answer for the address now.
    async fn ready(&self, address: &Address) -> Result<(), Error>;

    /// Whether a page may know an object. Once this is false, `Invalidator::recall_below` removes
    /// those that do.
    fn is_cacheable(&self, address: &Address) -> bool;

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error>;

    /// The keys and records at the start of a range, and the address of the first that did not fit.
    async fn scan(
        &self,
        range: AddressRange,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error>;
}
