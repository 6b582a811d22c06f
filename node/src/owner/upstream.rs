//! The node's buckets as the upstream of its cache manager.

use async_trait::async_trait;
use atoll_cache::{Content, Item, SMALLEST_ROW_BYTES, Source};
use atoll_placement::{Address, AddressRange, Role};
use atoll_runtime::Error;
use atoll_store::blobs::chunk_path;
use bytes::Bytes;

use super::buckets::Buckets;
use super::cacheable::is_cacheable;
use super::directories::finish_renames_for_read;
use crate::cache::Upstream;

#[async_trait]
impl Upstream for Buckets {
    async fn ready(&self, address: &Address) -> Result<(), Error> {
        self.serving(address).await.map(drop)
    }

    fn is_cacheable(&self, address: &Address) -> bool {
        is_cacheable(&self.committer, address)
    }

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        self.ready(&item.address).await?;
        if let Some(chunk) = item.chunk {
            return Ok((self.volume.read(&chunk_path(chunk)).await?, Source::Volume));
        }
        let then = match finish_renames_for_read(self, &item.address).await? {
            Ok(rules) => rules,
            Err(redirect) => return Ok((Some(redirect), Source::Local)),
        };
        self.until_key_decided(&item.address).await?;
        // Renames may have taken long enough for the bucket to move.
        let (bucket, _) = self.serving(&item.address).await?;
        let found = match bucket.buffered_object(&item.address) {
            Some(content) => (content, Source::Local),
            None => (bucket.published_record(&item.address).await?, Source::Volume),
        };
        self.rules().check_renamed_under(&then, [&item.address.key])?;
        Ok(found)
    }

    async fn scan(
        &self,
        range: AddressRange,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        // A load leaves holes for undecided keys.
        self.serving(&range.start)
            .await?
            .0
            .scan_records(Role::Object, range, max_bytes / SMALLEST_ROW_BYTES, max_bytes)
            .await
    }
}
