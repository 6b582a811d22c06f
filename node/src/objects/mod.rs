//! The object manager.
//!
//! [`Objects`] is what the node that a client asks does: it reads through the cache, and routes
//! writes and listings. [`Owner`] is what the owner of the key does with them.

mod buckets;
mod large;
mod listing;
mod merging;
mod owner;
mod reaper;
mod record;
mod tenure;
mod write;

use std::sync::Arc;

use atoll_api::internal::Record;
use atoll_api::limits::{self, MAX_PIECE_BYTES};
use atoll_api::v1::PutOptions;
use atoll_placement::Address;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

pub(crate) use self::buckets::Buckets;
pub(crate) use self::listing::Listed;
pub(crate) use self::owner::Owner;
pub(crate) use self::record::{Found, info_of};
pub(crate) use self::write::{Action, Outcome, Write};
use crate::budget::Budget;
use crate::cache::{Cache, Item, PAGE_BYTES};
use crate::error::Error;
use crate::metrics::NodeMetrics;
use crate::pool::Pool;
use crate::router::{Route, Router};
use crate::storage::Volume;
use crate::storage::blobs::CHUNK_BYTES;
use crate::usage::Usage;

/// A value up to this size lies in its record. A larger one is a blob.
const INLINE_BYTES: u64 = 128 << 10;
/// How many keys of a batch are read at once.
const BATCH_CONCURRENCY: usize = 16;

#[derive(Clone)]
pub(crate) struct Objects {
    router: Arc<Router>,
    cache: Arc<Cache>,
    owner: Arc<Owner>,
    volume: Volume,
    transfers: Pool,
    replies: Pool,
    metrics: Arc<NodeMetrics>,
    pub(crate) usage: Arc<Usage>,
}

/// One key's part of a batch.
pub(crate) enum BatchEntry {
    Absent,
    /// A record that holds its value.
    Present(Record),
    Omitted,
}

impl Objects {
    pub(crate) fn new(
        router: Arc<Router>,
        cache: Arc<Cache>,
        owner: Arc<Owner>,
        volume: Volume,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
    ) -> Self {
        let (transfers, replies) =
            (Pool::new(budget.transfer_bytes), Pool::new(budget.reply_bytes));
        Self { router, cache, owner, volume, transfers, replies, metrics, usage: Arc::default() }
    }

    /// Reads an object's record. Whoever answers the client counts the read.
    pub(crate) async fn find(&self, address: &Address) -> Result<Found, Error> {
        let (content, source) = self.cache.read(&Item::object(address.clone())).await?;
        self.usage.note_object(address, content.as_ref().map_or(0, Bytes::len));
        Ok(Found { record: record::live(content)?, source })
    }

    pub(crate) async fn batch_get(&self, addresses: &[Address]) -> Result<Vec<BatchEntry>, Error> {
        let Some(first) = addresses.first() else { return Ok(Vec::new()) };
        // A guess of a page for each key, since the sizes are not known yet.
        let mut room_bytes = MAX_PIECE_BYTES as usize;
        let _room = self
            .replies
            .reserve(self.router.lane(first), room_bytes.min(addresses.len() * PAGE_BYTES))
            .await;
        let mut entries = Vec::with_capacity(addresses.len());
        for group in addresses.chunks(BATCH_CONCURRENCY) {
            for Found { record, source } in
                futures::future::try_join_all(group.iter().map(|a| self.find(a))).await?
            {
                let bytes = record.as_ref().map_or(0, prost::Message::encoded_len);
                if record.as_ref().is_some_and(|record| record.blob.is_some() || bytes > room_bytes)
                {
                    entries.push(BatchEntry::Omitted);
                    continue;
                }
                room_bytes -= bytes;
                self.metrics.count_read(source);
                entries.push(
                    record.map(record::detached).map_or(BatchEntry::Absent, BatchEntry::Present),
                );
            }
        }
        Ok(entries)
    }

    /// Writes a value of `size` bytes that arrives in `pieces`.
    pub(crate) async fn put_stream(
        &self,
        address: Address,
        size: u64,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        self.put(address, size, pieces, false, options).await
    }

    async fn put(
        &self,
        address: Address,
        size: u64,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        is_paid_for: bool,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        let PutOptions { mut attributes, ttl_ms, if_version, request_id } = options;
        limits::check_value(size)?;
        limits::check_attributes(&attributes)?;
        attributes.sort_by(|a, b| a.name.cmp(&b.name));
        if let Some(twice) = attributes.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(Error::Invalid(format!(
                "the attribute `{}` is given twice",
                twice[0].name.escape_ascii()
            )));
        }
        let request_id = request_id_or_new(request_id)?;
        let write = |action| Write {
            address: address.clone(),
            request_id: request_id.clone(),
            if_version,
            action,
        };
        let put =
            |content| write(Action::Put { content: Record { attributes, ..content }, ttl_ms });

        self.note_write(&address, size as usize);
        let pieces = large::exactly(size, pieces);
        if size <= INLINE_BYTES {
            let _room = if is_paid_for {
                None
            } else {
                Some(self.transfers.reserve(self.router.lane(&address), 2 * size as usize).await)
            };
            let value = match &pieces.try_collect::<Vec<_>>().await?[..] {
                [whole] => whole.clone(),
                pieces => pieces.concat().into(),
            };
            return self.write(put(Record { value, ..Record::default() })).await;
        }
        self.upload(size, pieces, is_paid_for, write, |blob| {
            put(Record { blob: Some(blob.into()), ..Record::default() })
        })
        .await
    }

    /// Writes a value that is at hand, in memory that admission has reserved.
    pub(crate) async fn put_value(
        &self,
        address: Address,
        value: Bytes,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        self.put(address, value.len() as u64, stream::iter([value]).map(Ok), true, options).await
    }

    pub(crate) async fn delete(
        &self,
        address: Address,
        if_version: Option<u64>,
        request_id: Bytes,
    ) -> Result<Outcome, Error> {
        let request_id = request_id_or_new(request_id)?;
        self.note_write(&address, 0);
        self.write(Write { address, request_id, if_version, action: Action::Delete }).await
    }

    fn note_write(&self, address: &Address, size: usize) {
        let inline_bytes = if size as u64 <= INLINE_BYTES { size } else { 0 };
        self.usage.note_object(address, inline_bytes);
        for (index, start) in (0..).zip((inline_bytes..size).step_by(CHUNK_BYTES)) {
            self.usage.note_chunk(address, index, CHUNK_BYTES.min(size - start));
        }
    }

    async fn write(&self, write: Write) -> Result<Outcome, Error> {
        let send = async |route| match route {
            Route::Here => self.owner.write(write.clone()).await,
            Route::To(peer) => peer.write(write.clone()).await,
        };
        self.router.at_owner(&write.address, send).await
    }
}

/// This node retries too, so a write needs an id even if its client gave none.
fn request_id_or_new(given: Bytes) -> Result<Bytes, Error> {
    limits::check_request_id(&given)?;
    Ok(if given.is_empty() { Bytes::copy_from_slice(&rand::random::<[u8; 16]>()) } else { given })
}
