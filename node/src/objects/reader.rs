//! Reads records, and any range of a value, through a cache.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::limits::MAX_LINK_HOPS;
use atoll_cache::{Content, Item, Source};
use atoll_core::blobs::{Blob, CHUNK_BYTES, CHUNK_IN_TRANSIT_BYTES, Chunk};
use atoll_core::stored::{Link, Record};
use atoll_placement::{Address, legs_of, path_of, resolve};
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use atoll_runtime::pool::{Lane, Pool, Reservation};
use atoll_server::access::{Right, Rights};
use atoll_store::StorageError;
use atoll_store::blobs::chunk_path;
use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use crate::metrics::NodeMetrics;
use crate::record::{self, Found};

/// How many chunks of one value are read at once.
const READS_IN_FLIGHT: usize = 3;
/// The pauses before a chunk that was not found is looked for again. A store may not show a new
/// file at once, and its reader must not be told that data is lost.
const PAUSES_FOR_A_CHUNK: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(900), Duration::from_secs(3)];

/// A download whose client reads nothing for this long gives its chunks back, so that other
/// transfers go on. It reads them again when the client is ready.
pub(crate) const READER_PAUSE: Duration = Duration::from_millis(250);

/// How often a request follows its links anew, if they have changed under it.
pub(super) const LINK_TRIES: usize = 3;

/// The cache of a home node, or that of a remote one.
pub(crate) trait Items: Clone + Send + Sync + 'static {
    fn read(&self, item: &Item) -> impl Future<Output = Result<(Content, Source), Error>> + Send;

    /// The keys and records of the page that covers an object, if that is at hand.
    fn around(&self, address: &Address) -> Vec<(Bytes, Bytes)>;

    /// The lane of whatever reads of the address may wait for.
    fn lane(&self, address: &Address) -> Lane;
}

#[derive(Clone)]
pub(crate) struct Reader<I> {
    pub(crate) items: I,
    /// The rights of the user that it reads for.
    pub(crate) rights: Rights,
    pub(crate) transfers: Pool,
    pub(crate) replies: Pool,
    /// For Redis commands that read, write or return much.
    pub(crate) large_runs: Pool,
    pub(crate) metrics: Arc<NodeMetrics>,
}

/// Which links a read follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Follow {
    All,
    /// The read follows links to directories, and stops at a link to an object.
    Directories,
}

/// A part of a value, with the memory that it was read under.
pub(crate) struct Part {
    pub(crate) bytes: Bytes,
    pub(crate) source: Source,
    _room: Option<Reservation>,
}

impl<I> Reader<I> {
    pub(crate) fn new(items: I, budget: &Budget, metrics: Arc<NodeMetrics>) -> Self {
        let (transfers, replies) =
            (Pool::new(budget.transfer_bytes), Pool::new(budget.reply_bytes));
        // They all use one lane, and so half of this.
        let large_runs = Pool::new(budget.memory_bytes / 4);
        Self { items, rights: Rights::ALL, transfers, replies, large_runs, metrics }
    }

    /// A reader of other items, or for another user, that shares this one's memory.
    pub(crate) fn of<J>(&self, items: J, rights: Rights) -> Reader<J> {
        let Self { transfers, replies, large_runs, metrics, .. } = self;
        Reader {
            items,
            rights,
            transfers: transfers.clone(),
            replies: replies.clone(),
            large_runs: large_runs.clone(),
            metrics: metrics.clone(),
        }
    }
}

impl<I: Items> Reader<I> {
    /// Reads an object's record, through any links. Whoever answers the client counts the read.
    pub(crate) async fn find(&self, address: &Address) -> Result<Found, Error> {
        self.find_following(address, Follow::All).await
    }

    pub(crate) async fn find_following(
        &self,
        asked: &Address,
        follow: Follow,
    ) -> Result<Found, Error> {
        let (mut target, mut farthest) = (None, Source::Local);
        // Each link to an object may lead below one to a directory.
        for _ in 0..2 * (MAX_LINK_HOPS + 1) {
            let address = target.as_ref().unwrap_or(asked);
            self.rights.check_via(Right::Read, &asked.key, &address.key)?;
            let (content, source) = self.items.read(&Item::object(address.clone())).await?;
            let record = record::live(content)?;
            farthest = farthest.max(source);
            // Below a link to a directory, every key reads as a link with no version.
            let followed = record.as_ref().filter(|r| follow == Follow::All || r.version == 0);
            match followed.and_then(|record| record.link.as_ref()) {
                Some(link) if link.relative => {
                    target = Some(Box::pin(self.destination(&address.key, link)).await?)
                }
                Some(link) => target = Some(Address::of(&link.target)?),
                None => return Ok(Found { record, source: farthest, target }),
            }
        }
        Err(Error::link_loop(&asked.key))
    }

    /// The address that the relative link at `key` names.
    async fn destination(&self, key: &[u8], link: &Link) -> Result<Address, Error> {
        let (mut at, (legs, last)) = (path_of(key).to_vec(), legs_of(&link.target));
        for leg in legs {
            at = resolve(&at, leg);
            // A path at or below a link to a directory reads as a link to the real path.
            let (content, _) = self.items.read(&Item::object(Address::of(&at)?)).await?;
            let redirect = record::live(content)?.filter(|record| record.version == 0);
            at = redirect.and_then(|record| record.link).map_or(at, |real| real.target.into());
        }
        Ok(Address::of(&resolve(&at, last))?)
    }

    /// The address that a key leads to, if the user has a right there.
    pub(super) async fn resolve(
        &self,
        asked: &Address,
        follow: Follow,
        right: Right,
    ) -> Result<Address, Error> {
        let real =
            self.find_following(asked, follow).await?.target.unwrap_or_else(|| asked.clone());
        self.rights.check_via(right, &asked.key, &real.key).map(|()| real)
    }

    /// The other objects of an object's page that are at hand, and whose records hold their values.
    pub(crate) fn neighbours(&self, address: &Address) -> impl Iterator<Item = (Bytes, Record)> {
        let others = self.items.around(address).into_iter().filter(|(key, _)| {
            // A page goes by the hash of a directory, which another may share.
            *key != address.key && self.rights.allow(Right::Read, key)
        });
        let live = others.filter_map(|(key, row)| Some((key, record::live(Some(row)).ok()??)));
        live.filter(|(_, record)| record.blob.is_none() && record.link.is_none())
    }

    /// A range of a value that is small enough for one reply, and the farthest source of its parts.
    pub(crate) async fn read_range(
        &self,
        address: &Address,
        record: &Record,
        range: Range<u64>,
    ) -> Result<(Bytes, Source), Error> {
        if record.blob.is_none() {
            return Ok((slice(&record.value, range), Source::Local));
        }
        let length = (range.end - range.start) as usize;
        let chunks = (length / CHUNK_BYTES + 1).min(READS_IN_FLIGHT);
        let _room = self
            .replies
            .reserve(self.items.lane(address), length + chunks * CHUNK_IN_TRANSIT_BYTES)
            .await;
        let (mut value, mut source) = (BytesMut::with_capacity(length), Source::Local);
        let mut parts = std::pin::pin!(self.parts(address, record, range, false)?);
        while let Some(part) = parts.try_next().await? {
            value.extend_from_slice(&part.bytes);
            source = source.max(part.source);
        }
        Ok((value.freeze(), source))
    }

    /// A range of a value of any size, in order.
    pub(crate) fn stream_range<'a>(
        &'a self,
        address: &'a Address,
        record: &'a Record,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<Part, Error>> + Send + 'a, Error> {
        self.parts(address, record, range, true)
    }

    fn parts<'a>(
        &'a self,
        address: &'a Address,
        record: &'a Record,
        range: Range<u64>,
        reserve: bool,
    ) -> Result<impl Stream<Item = Result<Part, Error>> + Send + 'a, Error> {
        let Some(blob) = record.blob.clone().map(Blob::try_from).transpose()? else {
            let part =
                Part { bytes: slice(&record.value, range), source: Source::Local, _room: None };
            return Ok(stream::iter([Ok(part)]).left_stream());
        };
        let chunk_bytes = u64::from(blob.chunk_bytes);
        let indexes = range.start / chunk_bytes..if range.is_empty() {
            0
        } else {
            range.end.div_ceil(chunk_bytes)
        };
        let (start, end) = (range.start, range.end);
        // One after the other, so that no chunk waits for memory that a later one holds.
        let reserve = move |index| async move {
            let lane = self.items.lane(address);
            (
                index,
                if reserve {
                    Some(self.transfers.reserve(lane, CHUNK_IN_TRANSIT_BYTES).await)
                } else {
                    None
                },
            )
        };
        let read = move |(index, room): (u64, _)| async move {
            let offset = index * chunk_bytes;
            let (data, source) =
                self.read_chunk(address, record.version, blob.chunk(index)).await?;
            let bytes = slice(&data, start.saturating_sub(offset)..(end - offset).min(chunk_bytes));
            Ok(Part { bytes, source, _room: room })
        };
        Ok(stream::iter(indexes).then(reserve).map(read).buffered(READS_IN_FLIGHT).right_stream())
    }

    async fn read_chunk(
        &self,
        address: &Address,
        version: u64,
        chunk: Chunk,
    ) -> Result<(Bytes, Source), Error> {
        let item = Item { chunk: Some(chunk), address: address.clone() };
        let mut pauses = PAUSES_FOR_A_CHUNK.into_iter();
        loop {
            if let (Some(data), source) = self.items.read(&item).await? {
                return Ok((data, source));
            }
            // A replaced value keeps its chunks for minutes, so a denial may be wrong for that too.
            let Some(pause) = pauses.next() else { break };
            sleep(pause).await;
        }
        Err(match self.find(address).await?.record.is_some_and(|now| now.version == version) {
            true => StorageError::missing(chunk_path(chunk)).into(),
            false => Error::Aborted(
                "the object was replaced while it was being read; read it again".into(),
            ),
        })
    }

    /// The same reader, for a user with these rights.
    pub(crate) fn within(&self, rights: Rights) -> Cow<'_, Self> {
        let mut reader = Cow::Borrowed(self);
        if rights.are_confined() || self.rights.are_confined() {
            reader.to_mut().rights = rights;
        }
        reader
    }
}

fn slice(bytes: &Bytes, range: Range<u64>) -> Bytes {
    bytes.slice(range.start as usize..range.end as usize)
}
