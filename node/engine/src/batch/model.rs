//! A batch, and what is known of its keys before it runs.

use atoll_placement::{Address, Place};
use atoll_resp::{Command, Kind, OnStore, Protocol, Replies};
use bytes::BytesMut;

use crate::absences::is_token;
use crate::transaction::Read;

/// A key is copied out of its request, since the cache may keep it for long. Short ones share an
/// allocation of this size.
const SHARED_KEY_BYTES: usize = 256;

/// What a connection's commands are run with.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// That of the replies.
    pub protocol: Protocol,
    /// The most that they may read, and write, and answer.
    pub max_bytes: usize,
    /// Whether they were queued in `MULTI`.
    pub is_transaction: bool,
}

/// Commands that take effect at one instant.
pub struct Batch {
    /// In the order in which they run.
    pub commands: Vec<Command>,
    /// None runs unless these are as they were read.
    pub watched: Vec<Read>,
    /// What they are run with.
    pub terms: Terms,
    /// In order of address.
    pub keys: Vec<Key>,
    /// Whether any command goes through the whole store.
    pub is_over_store: bool,
}

/// One of the keys that a batch names.
pub struct Key {
    /// Where it lies.
    pub address: Address,
    /// Whether the outcome may depend on what it holds.
    pub is_read: bool,
    /// Whether it may change.
    pub is_written: bool,
    /// Whether it may get an object, and so imply its directory.
    pub may_be_new: bool,
    /// Whether it is deleted before any other use. Only then may it be a link.
    pub is_deleted_first: bool,
    /// Whether a purge comes before its first use, which may have deleted a link too.
    pub follows_purge: bool,
    /// Its share of the arguments.
    pub bytes: usize,
}

/// How a try at a batch has ended.
#[derive(Debug)]
pub enum Trial {
    /// It has run, with these replies.
    Replied(Replies),
    /// A watched key has changed, and nothing was done.
    Interrupted,
    /// It needs more than this way of running it has, and nothing was done.
    Declined,
}

impl Batch {
    /// The length of their keys must have been checked.
    pub fn new(commands: Vec<Command>, watched: Vec<Read>, terms: Terms) -> Self {
        let mut keys = Vec::with_capacity(commands.len() + watched.len());
        keys.extend(watched.iter().map(|Read { address, .. }| Key {
            address: address.clone(),
            is_read: true,
            is_written: false,
            may_be_new: false,
            is_deleted_first: false,
            follows_purge: false,
            bytes: 0,
        }));
        let (is_over_store, mut follows_purge) = (commands.iter().any(is_over_store), false);
        let mut copies = BytesMut::new();
        for command in &commands {
            follows_purge |= is_purge(command);
            // A count of the store depends on whether a key had an object before it was written.
            let (is_read, is_written) = (is_over_store || !command.is_blind(), command.writes());
            let (may_be_new, is_deleted_first) = (command.may_create(), command.deletes());
            let all_bytes: usize = command.args.iter().map(|arg| arg.len()).sum();
            let bytes = all_bytes / command.keys().count().max(1);
            for key in command.keys() {
                if copies.capacity() < key.len() {
                    copies = BytesMut::with_capacity(SHARED_KEY_BYTES.max(key.len()));
                }
                copies.extend_from_slice(key);
                keys.push(Key {
                    address: Address {
                        hash: Place::unchecked(key).hash,
                        key: copies.split().freeze(),
                    },
                    is_read,
                    is_written,
                    may_be_new,
                    is_deleted_first,
                    follows_purge,
                    bytes,
                });
            }
        }
        keys.sort_by(|a, b| a.address.cmp(&b.address));
        keys.dedup_by(|next, kept| {
            let is_same = next.address == kept.address;
            if is_same {
                kept.is_read |= next.is_read;
                kept.is_written |= next.is_written;
                kept.may_be_new |= next.may_be_new;
                kept.bytes = kept.bytes.max(next.bytes);
            }
            is_same
        });
        Self { commands, watched, terms, keys, is_over_store }
    }

    /// Whether it may change anything.
    pub fn writes(&self) -> bool {
        self.keys.iter().any(|key| key.is_written) || self.purges()
    }

    /// Whether it has a purge.
    pub fn purges(&self) -> bool {
        self.is_over_store && self.commands.iter().any(is_purge)
    }

    /// The keys that were watched while they had no object, each with its owner's token.
    pub fn absences(&self) -> impl Iterator<Item = &Read> {
        self.watched.iter().filter(|read| is_token(read.version))
    }
}

/// Whether a command goes through the whole store.
pub fn is_over_store(command: &Command) -> bool {
    matches!(command.spec.kind, Kind::Store(_))
}

/// Whether it is a purge, with arguments that suit one.
pub fn is_purge(command: &Command) -> bool {
    matches!(command.spec.kind, Kind::Store(OnStore::Flush))
        && match &command.args[1..] {
            [] => true,
            [mode] => mode.eq_ignore_ascii_case(b"sync") || mode.eq_ignore_ascii_case(b"async"),
            _ => false,
        }
}
