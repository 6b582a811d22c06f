//! Runs Redis commands against objects. `docs/architecture.md` gives the protocol.
//!
//! Commands that only read run where they arrive, in [`reading`]. The [`driver`] sends those that
//! write to the [`owner`] of their keys, or, if there are several, runs them as a [`spanning`]
//! transaction. A [`census`] answers those over the whole store, with [`cursors`] for a scan.

mod census;
mod cursors;
mod driver;
mod links;
mod owner;
mod reading;
mod receipts;
mod spanning;
mod workspace;

use atoll_placement::{Address, Place};
use atoll_resp::{Command, Kind, OnStore, Protocol, Replies};
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};

use super::Read;
use super::absences::is_token;

/// The most keys of commands that run as one.
pub(crate) const MAX_KEYS: usize = 50_000;

/// What a connection's commands are run with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) protocol: Protocol,
    /// The most that they may read, and write, and answer.
    pub(crate) max_bytes: usize,
    /// Whether they were queued in `MULTI`.
    pub(crate) is_transaction: bool,
}

/// Commands that take effect at one instant.
pub(crate) struct Batch {
    pub(crate) commands: Vec<Command>,
    /// None runs unless these are as they were read.
    pub(crate) watched: Vec<Read>,
    pub(crate) terms: Terms,
    /// In order of address.
    keys: Vec<Key>,
    /// Whether any command goes through the whole store.
    is_over_store: bool,
}

struct Key {
    address: Address,
    /// Whether the outcome may depend on what it holds.
    is_read: bool,
    /// Whether it may change.
    is_written: bool,
    /// Whether it may get an object, and so imply its directory.
    may_be_new: bool,
    /// Whether it is deleted before any other use. Only then may it be a link.
    is_deleted_first: bool,
    /// Whether a flush comes before its first use, which may have deleted a link too.
    follows_flush: bool,
    /// Its share of the arguments.
    bytes: usize,
}

/// What a remote group asks of home.
pub(crate) enum Work {
    Batch(Batch),
    /// Commands that take effect in order. The first of them get replies.
    Pipeline(Vec<Command>, Terms),
}

/// How a try at a batch has ended.
#[derive(Debug)]
pub(crate) enum Trial {
    Replied(Replies),
    /// A watched key has changed, and nothing was done.
    Interrupted,
    /// It needs more than this way of running it has, and nothing was done.
    Declined,
}

impl Batch {
    /// The length of their keys must have been checked.
    pub(crate) fn new(commands: Vec<Command>, watched: Vec<Read>, terms: Terms) -> Self {
        let mut keys = Vec::with_capacity(commands.len() + watched.len());
        keys.extend(watched.iter().map(|Read { address, .. }| Key {
            address: address.clone(),
            is_read: true,
            is_written: false,
            may_be_new: false,
            is_deleted_first: false,
            follows_flush: false,
            bytes: 0,
        }));
        let (is_over_store, mut follows_flush) = (commands.iter().any(is_over_store), false);
        for command in &commands {
            follows_flush |= is_flush(command);
            // A count of the store depends on whether a key had an object before it was written.
            let (is_read, is_written) = (is_over_store || !command.is_blind(), command.writes());
            let (may_be_new, is_deleted_first) = (command.may_create(), command.deletes());
            let all_bytes: usize = command.args.iter().map(|arg| arg.len()).sum();
            let bytes = all_bytes / command.keys().count().max(1);
            for key in command.keys() {
                keys.push(Key {
                    address: Place::unchecked(key).address(),
                    is_read,
                    is_written,
                    may_be_new,
                    is_deleted_first,
                    follows_flush,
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
    pub(crate) fn writes(&self) -> bool {
        self.keys.iter().any(|key| key.is_written) || self.flushes()
    }

    fn flushes(&self) -> bool {
        self.is_over_store && self.commands.iter().any(is_flush)
    }

    /// The keys that were watched while they had no object, each with its owner's token.
    fn absences(&self) -> impl Iterator<Item = &Read> {
        self.watched.iter().filter(|read| is_token(read.version))
    }
}

fn is_over_store(command: &Command) -> bool {
    matches!(command.spec.kind, Kind::Store(_))
}

/// Whether it is a flush, with arguments that suit one.
fn is_flush(command: &Command) -> bool {
    matches!(command.spec.kind, Kind::Store(OnStore::Flush))
        && match &command.args[1..] {
            [] => true,
            [mode] => mode.eq_ignore_ascii_case(b"sync") || mode.eq_ignore_ascii_case(b"async"),
            _ => false,
        }
}

fn right_at(command: &Command, place: usize) -> Right {
    if command.writes_at(place) { Right::Write } else { Right::Read }
}

/// Checks the keys that a command names.
pub(crate) fn check_rights(rights: &Rights, command: &Command) -> Result<(), Error> {
    if !rights.are_confined() {
        return Ok(());
    }
    command.key_places().try_for_each(|at| rights.check(right_at(command, at), &command.args[at]))
}

impl Terms {
    fn exceeded(self) -> Error {
        Error::Invalid(format!(
            "that reads, writes or returns more than {} bytes, or takes too much work for one \
             instant; send less at once, or give the nodes more memory",
            self.max_bytes
        ))
    }
}
