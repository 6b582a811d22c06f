//! What the calls between nodes carry, besides the types of the engine and of the cache.

use atoll_api::v1::watch_response::Change;
use atoll_api::v1::{Object, ObjectInfo};
use atoll_cache::Source;
use atoll_core::stored::{Record, SearchKey};
use atoll_engine::batch::{Batch, Terms};
use atoll_engine::transaction::Read;
use atoll_engine::write::Write;
use atoll_placement::{Address, Listing, Name, Tenancy};
use atoll_resp::Command;

/// A page of a listing.
#[derive(Default)]
pub(crate) struct Listed {
    pub(crate) objects: Vec<ObjectInfo>,
    /// Where to go on, unless the listing is done.
    pub(crate) next: Option<Address>,
}

/// Rows as they are stored, whatever renames have yet to do with them.
#[derive(Default)]
pub(crate) struct Examined {
    /// The rows that have not expired.
    pub(crate) rows: Vec<(Name, Record)>,
    /// Where to go on, unless the range is done.
    pub(crate) next: Option<Address>,
    /// The generation of the owner's rules.
    pub(crate) generation: u64,
}

/// The objects that a query's second stage has read.
#[derive(Default)]
pub(crate) struct Gathered {
    /// The objects that still match.
    pub(crate) objects: Vec<Object>,
    /// One for each of the first keys, as far as the reply had room.
    pub(crate) sources: Vec<Source>,
}

/// One key's part of a batch.
#[derive(Clone)]
pub(crate) struct BatchEntry {
    /// 0 for no object.
    pub(crate) version: u64,
    /// Unset if there is no object or no room for it.
    pub(crate) record: Option<Record>,
    pub(crate) source: Source,
}

impl BatchEntry {
    pub(crate) const UNREAD: Self = Self { version: 0, record: None, source: Source::Local };

    pub(crate) fn is_omitted(&self) -> bool {
        self.version != 0 && self.record.is_none()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.record.as_ref().map_or(0, prost::Message::encoded_len)
    }
}

/// What a driver tells an owner that holds its part.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// Take these in place of the writes, which are to the same keys and in the same order.
    Amend(Vec<Write>),
    /// Make the writes durable, but do not show them, nor what they replace.
    Prepare,
    /// Say that the part has been held all along. One without writes is then done.
    Confirm,
    Commit,
    Abort,
}

/// How far a watch has followed a range.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cursor {
    pub(crate) tenancy: Tenancy,
    /// The last commit that it has seen.
    pub(crate) version: u64,
    /// Whether that was the tenancy's last.
    pub(crate) has_ended: bool,
}

/// What a watch or a replica of columns follows.
#[derive(Clone, Copy)]
pub(crate) struct Interest<'a> {
    pub(crate) listing: &'a Listing,
    /// Set to get its columns along with each change.
    pub(crate) search_key: Option<&'a SearchKey>,
    /// Whether a call returns though there is no change.
    pub(crate) is_hurried: bool,
}

/// What followed a cursor.
pub(crate) struct News {
    pub(crate) changes: Vec<Change>,
    /// With a search key: the columns and the expiry after each change.
    pub(crate) columns: Vec<Record>,
    /// Whether changes before these are lost.
    pub(crate) missed: bool,
    pub(crate) cursor: Cursor,
}

/// The part of a batch whose keys one node owns.
#[derive(Clone)]
pub(crate) struct Share {
    pub(crate) commands: Vec<Command>,
    pub(crate) watched: Vec<Read>,
    pub(crate) terms: Terms,
}

impl From<Share> for Batch {
    fn from(Share { commands, watched, terms }: Share) -> Self {
        Self::new(commands, watched, terms)
    }
}

/// What a remote group asks of home.
pub(crate) enum Work {
    Batch(Batch),
    /// Commands that take effect in order. The first of them get replies.
    Pipeline(Vec<Command>, Terms),
}
