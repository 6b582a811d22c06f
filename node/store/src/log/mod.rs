//! A node's log: numbered files written with create-if-absent, each holding all waiting commits.
//!
//! The log is also the node's lease. An append that succeeds proves that the log was not sealed
//! when the append began, and a successor waits one lease after sealing.
//!
//! With `durability: Memory`, two keepers get each commit through the `mirror`, and it is durable
//! once both have it. Every entry names them, so a successor knows where to look for the [`tail`].

mod collector;
mod mirror;
mod progress;
mod queue;
mod seal;
mod sealed;
pub mod tail;
mod writer;

use atoll_core::rows::Row;
use atoll_core::stored::{LogEntry, log_entry};
use atoll_placement::{BucketId, NodeId};
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;

pub use self::mirror::{Keepers, Unkept};
pub use self::progress::Durable;
pub use self::seal::{has_first_entry, seal};
pub use self::sealed::collect;
pub(crate) use self::sealed::{Replay, check_seal, needed_entries};
pub use self::writer::{Log, LogMetrics};
use crate::numbered::numbered_path;

pub(crate) const FOLDER: &str = "logs";

/// What a row costs in memory beyond its bytes, as it passes through the buffer and a memtable.
pub const ROW_OVERHEAD_BYTES: usize = 256;

/// Changes to the rows of one bucket, which take effect together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    /// The bucket that it changes.
    pub bucket: BucketId,
    /// One more than that of the bucket's commit before.
    pub version: u64,
    /// The changes. Of two to one row, the later counts.
    pub rows: Vec<Row>,
}

impl Commit {
    /// The memory that the commit takes until it is installed.
    pub fn weight_bytes(&self) -> usize {
        weight_bytes(&self.rows)
    }
}

/// The memory that rows take until they are installed.
pub fn weight_bytes(rows: &[Row]) -> usize {
    let weight = |row: &Row| row.key.len() + row.value.as_ref().map_or(0, |value| value.len());
    rows.iter().map(|row| weight(row) + ROW_OVERHEAD_BYTES).sum()
}

impl From<Commit> for log_entry::Commit {
    fn from(Commit { bucket, version, rows }: Commit) -> Self {
        Self { bucket: bucket.0, version, rows: rows.into_iter().map(Into::into).collect() }
    }
}

impl From<log_entry::Commit> for Commit {
    fn from(log_entry::Commit { bucket, version, rows }: log_entry::Commit) -> Self {
        Self { bucket: BucketId(bucket), version, rows: rows.into_iter().map(Into::into).collect() }
    }
}

/// A commit's place in the order of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

fn folder(node: NodeId) -> Path {
    format!("{FOLDER}/{node}").into()
}

fn slot_path(node: NodeId, slot: u64) -> Path {
    numbered_path(&folder(node), slot)
}

/// What a seal holds.
fn seal_entry() -> Bytes {
    LogEntry { seal: true, ..LogEntry::default() }.encode_to_vec().into()
}

/// The file that tells a node that its log is being sealed, so that it stops collecting it.
fn sealing_path(node: NodeId) -> Path {
    folder(node).join("sealing")
}

#[cfg(test)]
mod tests;
