//! The volume of a replay: objects of given sizes, whose values are zeros.

use std::collections::BTreeMap;

use async_trait::async_trait;
use atoll_api::limits::MAX_INLINE_BYTES;
use atoll_cache::{
    Content, Item, PAGE_OVERHEAD_BYTES, SMALLEST_ROW_BYTES, Source, flat_cost_bytes,
};
use atoll_core::blobs::{BlobId, CHUNK_BYTES, Chunk};
use atoll_placement::{Address, AddressRange};
use atoll_runtime::Error;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::cache::Upstream;

/// What a stored record has beside its value: a format, a version, a time and their tags.
const RECORD_BYTES: usize = 14;
/// The size of a record that names the chunks of a large value.
const BLOB_RECORD_BYTES: usize = 44;
static ZEROS: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES];

/// An object that a trace reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// Its key, and so its owner and its neighbours in a page.
    pub address: Address,
    /// The length of its value.
    pub size: u64,
}

impl Object {
    /// What it takes of a cache if its key is flat.
    pub fn cost_bytes(&self) -> usize {
        let key_bytes = self.address.key.len();
        let chunks =
            self.chunks().map(|at| chunk_bytes(self.size, at) + key_bytes + PAGE_OVERHEAD_BYTES);
        flat_cost_bytes(key_bytes + record(self.size).len()) + chunks.sum::<usize>()
    }

    /// What a node reads for it: its record, and then its chunks.
    pub(super) fn items(&self) -> impl Iterator<Item = Item> {
        let chunks = self.chunks().map(|index| Some(Chunk { blob: BlobId([0; 16]), index }));
        [None].into_iter().chain(chunks).map(|chunk| Item { chunk, address: self.address.clone() })
    }

    fn chunks(&self) -> impl Iterator<Item = u32> {
        let is_large = self.size > MAX_INLINE_BYTES;
        0..if is_large { self.size.div_ceil(CHUNK_BYTES as u64) as u32 } else { 0 }
    }
}

fn record(size: u64) -> Bytes {
    let length =
        if size > MAX_INLINE_BYTES { BLOB_RECORD_BYTES } else { RECORD_BYTES + size as usize };
    Bytes::from_static(&ZEROS[..length])
}

fn chunk_bytes(size: u64, index: u32) -> usize {
    (size as usize - index as usize * CHUNK_BYTES).min(CHUNK_BYTES)
}

/// The size of each object.
pub(super) struct Store(Mutex<BTreeMap<Address, u64>>);

impl Store {
    pub(super) fn of(objects: &[Object]) -> Self {
        let sizes = objects.iter().map(|object| (object.address.clone(), object.size));
        Self(Mutex::new(sizes.collect()))
    }

    /// Returns the object's record.
    pub(super) fn put(&self, Object { address, size }: &Object) -> Bytes {
        self.0.lock().insert(address.clone(), *size);
        record(*size)
    }
}

#[async_trait]
impl Upstream for Store {
    async fn ready(&self, _: &Address) -> Result<(), Error> {
        Ok(())
    }

    fn is_cacheable(&self, _: &Address) -> bool {
        true
    }

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        let content = self.0.lock().get(&item.address).map(|size| match item.chunk {
            Some(chunk) => Bytes::from_static(&ZEROS[..chunk_bytes(*size, chunk.index)]),
            None => record(*size),
        });
        Ok((content, Source::Volume))
    }

    async fn scan(
        &self,
        range: AddressRange,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let (all, mut objects, mut bytes) = (self.0.lock(), Vec::new(), 0);
        for (address, size) in all.range(&range.start..).take_while(|(at, _)| range.contains(at)) {
            let object = (address.key.clone(), record(*size));
            bytes += object.0.len() + object.1.len();
            if objects.len() == max_bytes / SMALLEST_ROW_BYTES
                || (bytes > max_bytes && !objects.is_empty())
            {
                return Ok((objects, Some(address.clone())));
            }
            objects.push(object);
        }
        Ok((objects, None))
    }
}
