//! The object manager.
//!
//! [`Objects`] is what the node that a client asks does: it reads through the cache, and routes
//! writes and listings. [`Owner`] is what the owner of the key does with them. Rights are checked
//! here, wherever a key is taken or a link is followed. An owner follows no link, and checks none.

mod buckets;
mod commands;
mod directories;
mod exporting;
mod freezing;
mod large;
mod listing;
mod locks;
mod merging;
mod owner;
mod reader;
mod reaper;
mod reclaiming;
mod record;
mod scans;
mod search;
mod served;
mod tenure;
mod transaction;
mod upstream;
mod watch;
mod writer;

use std::borrow::Cow;
use std::sync::Arc;

use atoll_api::limits::{self, MAX_INLINE_BYTES};
use atoll_api::v1::{self, PutOptions};
use atoll_cache::{Content, Item, Page, Source};
use atoll_core::blobs::{Blob, BlobId, CHUNK_BYTES};
use atoll_core::stored::{Attribute, Record};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::{Address, Escape, Place, Table};
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use atoll_runtime::pool::Lane;
use atoll_server::access::{Right, Rights};
use atoll_store::Volume;
use atoll_store::writers::Writers;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio_util::task::TaskTracker;

pub(crate) use self::buckets::Buckets;
pub(crate) use self::commands::{check_rights, version_or_token};
use self::directories::{Arrivals, own_redirect};
pub(crate) use self::directories::{
    Change, Errands, Expiry, check_listed_at, examine, rules_at, sweep,
};
pub(crate) use self::exporting::{PARCEL_BYTES, digest};
pub(crate) use self::freezing::freeze;
pub(crate) use self::locks::take_lock_step;
pub(crate) use self::owner::Owner;
pub(crate) use self::reader::{Follow, Items, READER_PAUSE, Reader};
pub(crate) use self::reclaiming::keep_room;
pub(crate) use self::record::{Found, info_of, size};
pub(crate) use self::scans::scan;
pub(crate) use self::search::{Search, marks};
pub(crate) use self::transaction::Ending;
use crate::cache::Cache;
use crate::metrics::NodeMetrics;
use crate::router::{Route, Router};
use crate::usage::Usage;

/// How often a request follows its links anew, if they have changed under it.
const LINK_TRIES: usize = 3;

#[derive(Clone)]
pub(crate) struct Objects {
    router: Arc<Router>,
    cache: Arc<Cache>,
    owner: Arc<Owner>,
    volume: Volume,
    writers: Arc<Writers>,
    arrivals: Arc<Arrivals>,
    metrics: Arc<NodeMetrics>,
    pub(crate) reader: Reader<Sampled>,
    pub(crate) usage: Arc<Usage>,
    /// The tasks that tell owners how a transaction has ended.
    pub(crate) endings: TaskTracker,
}

/// The cooperative cache, with what is read from it noted as load.
#[derive(Clone)]
pub(crate) struct Sampled {
    router: Arc<Router>,
    cache: Arc<Cache>,
    buckets: Arc<Buckets>,
    usage: Arc<Usage>,
}

impl Items for Sampled {
    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        if item.chunk.is_none()
            && self.buckets.committer.may_be_linked(&item.address.key)
            && let Some(redirect) = own_redirect(&self.buckets, &item.address).await?
        {
            return Ok((Some(redirect), Source::Local));
        }
        let (content, source) = self.cache.read(item).await?;
        match (item.chunk, &content) {
            (None, _) => {
                self.usage.note_object(&item.address, content.as_ref().map_or(0, Bytes::len))
            }
            (Some(chunk), Some(data)) => {
                self.usage.note_chunk(&item.address, chunk.index, data.len())
            }
            (Some(_), None) => {}
        }
        Ok((content, source))
    }

    fn around(&self, address: &Address) -> Vec<(Bytes, Bytes)> {
        let page = self.cache.page_at(&Item::object(address.clone()));
        let objects = Vec::from_iter(page.iter().flat_map(Page::known));
        for (key, record) in &objects {
            self.usage.note_data(Place { key, ..address.into() }, record.len());
        }
        objects
    }

    fn lane(&self, address: &Address) -> Lane {
        self.router.lane(address)
    }
}

impl Objects {
    pub(crate) fn new(
        router: Arc<Router>,
        cache: Arc<Cache>,
        owner: Arc<Owner>,
        volume: Volume,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
        allows_flush: bool,
    ) -> Self {
        let usage = Arc::<Usage>::default();
        let items = Sampled {
            router: router.clone(),
            cache: cache.clone(),
            buckets: owner.buckets.clone(),
            usage: usage.clone(),
        };
        let reader = Reader::new(items, budget, metrics.clone());
        let writers = Arc::new(Writers::new(volume.clone(), allows_flush));
        let (arrivals, endings) = (Arc::default(), TaskTracker::new());
        Self { router, cache, owner, volume, writers, arrivals, metrics, reader, usage, endings }
    }

    /// The same objects, for a user with these rights.
    pub(crate) fn within(&self, rights: Rights) -> Cow<'_, Self> {
        let mut objects = Cow::Borrowed(self);
        if rights.are_confined() || self.rights().are_confined() {
            objects.to_mut().reader.rights = rights;
        }
        objects
    }

    pub(crate) fn rights(&self) -> &Rights {
        &self.reader.rights
    }

    /// Call it before a gRPC client stores anything, so that no flush deletes that unasked.
    pub(crate) async fn note_grpc_write(&self) -> Result<(), Error> {
        if self.writers.has_noted_grpc() {
            return Ok(());
        }
        let note = async |()| Ok(self.writers.note_grpc().await?);
        Box::pin(self.router.keep_trying(|_| (), note)).await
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
        let PutOptions { attributes, ttl_ms, if_version, request_id } = options;
        self.rights().check(Right::Write, &address.key)?;
        limits::check_value(size)?;
        let attributes = in_order_of_name(attributes)?;
        let request_id = request_id_or_new(request_id)?;
        self.owner.space.admit(size + address.key.len() as u64)?;
        self.note_grpc_write().await?;
        let write = |action| Write { address: address.clone(), request_id, if_version, action };
        let put = |content| Action::Put { content: Record { attributes, ..content }, ttl_ms };

        self.note_write(&address, size as usize);
        let pieces = large::exactly(size, pieces);
        if size <= MAX_INLINE_BYTES {
            let _room = if is_paid_for {
                None
            } else {
                Some(
                    self.reader
                        .transfers
                        .reserve(self.router.lane(&address), 2 * size as usize)
                        .await,
                )
            };
            let value = match &pieces.try_collect::<Vec<_>>().await?[..] {
                [whole] => whole.clone(),
                pieces => pieces.concat().into(),
            };
            let mut write = write(put(Record { value, ..Record::default() }));
            return self.write_through_links(&mut write, Follow::All).await;
        }
        let blob = Blob::new(BlobId(rand::random()), size);
        let mut first = write(Action::BeginUpload(blob));
        match self.write_through_links(&mut first, Follow::All).await? {
            Outcome::Noted => {}
            settled => return Ok(settled),
        }
        // The later steps go to the key that the first has reached.
        let step = |action| Write { action, ..first.clone() };
        let upload = self.fill(blob, pieces, is_paid_for, step).await?;
        let commit = step(put(Record { blob: Some(blob.into()), ..Record::default() }));
        self.write(commit).await.inspect(|_| upload.keep())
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
        self.rights().check(Right::Write, &address.key)?;
        let request_id = request_id_or_new(request_id)?;
        self.note_write(&address, 0);
        let mut write = Write { address, request_id, if_version, action: Action::Delete };
        self.write_through_links(&mut write, Follow::Directories).await
    }

    fn note_write(&self, address: &Address, size: usize) {
        let inline_bytes = if size as u64 <= MAX_INLINE_BYTES { size } else { 0 };
        self.usage.note_object(address, inline_bytes);
        for (index, start) in (0..).zip((inline_bytes..size).step_by(CHUNK_BYTES)) {
            self.usage.note_chunk(address, index, CHUNK_BYTES.min(size - start));
        }
    }

    async fn write(&self, write: Write) -> Result<Outcome, Error> {
        let send = async |route| match route {
            Route::Here => self.owner.writer.write(write.clone()).await,
            Route::To(peer) => peer.write(write.clone()).await,
        };
        let owner = |table: &Table| table.bucket_at(&write.address).owner;
        self.router.keep_writing(owner, |owner| self.router.at_node(owner, &send)).await
    }
}

pub(crate) fn in_order_of_name(attributes: Vec<v1::Attribute>) -> Result<Vec<Attribute>, Error> {
    limits::check_attributes(&attributes)?;
    let mut attributes = Vec::from_iter(attributes.into_iter().map(Attribute::from));
    attributes.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(twice) = attributes.windows(2).find(|pair| pair[0].name == pair[1].name) {
        let name = twice[0].name.escaped();
        return Err(Error::Invalid(format!("the attribute `{name}` is given twice")));
    }
    Ok(attributes)
}

/// This node retries too, so a write needs an id even if its client gave none.
pub(crate) fn request_id_or_new(given: Bytes) -> Result<Bytes, Error> {
    limits::check_request_id(&given)?;
    Ok(if given.is_empty() { Bytes::copy_from_slice(&rand::random::<[u8; 16]>()) } else { given })
}
