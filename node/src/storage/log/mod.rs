//! A node's log: numbered files written with create-if-absent, each holding all waiting commits.
//!
//! The log is also the node's lease. An append that succeeds proves that the log was not sealed
//! when the append began, and a successor waits one lease after sealing.

mod queue;
mod sealed;
mod writer;

use atoll_api::internal::log_entry;
use atoll_placement::{BucketId, NodeId};
use object_store::path::Path;

pub(crate) use self::sealed::{collect, replay, seal};
pub(crate) use self::writer::{Durable, Log};
use super::rows::Row;
use super::volume::numbered_path;

/// What a row costs in memory beyond its bytes, as it passes through the buffer and a memtable.
pub(crate) const ROW_OVERHEAD_BYTES: usize = 256;

/// Changes to the rows of one bucket, which take effect together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Commit {
    pub(crate) bucket: BucketId,
    /// One more than that of the bucket's commit before.
    pub(crate) version: u64,
    pub(crate) rows: Vec<Row>,
}

impl Commit {
    /// The memory that the commit takes until it is installed.
    pub(crate) fn weight_bytes(&self) -> usize {
        let weight = |row: &Row| row.key.len() + row.value.as_ref().map_or(0, |value| value.len());
        self.rows.iter().map(|row| weight(row) + ROW_OVERHEAD_BYTES).sum()
    }
}

impl From<Commit> for log_entry::Commit {
    fn from(Commit { bucket, version, rows }: Commit) -> Self {
        let rows = rows.into_iter().map(|Row { key, value }| log_entry::Row { key, value });
        Self { bucket: bucket.0, version, rows: rows.collect() }
    }
}

impl From<log_entry::Commit> for Commit {
    fn from(log_entry::Commit { bucket, version, rows }: log_entry::Commit) -> Self {
        // The copies let the buffer of the whole entry go.
        let copy = |bytes: &[u8]| bytes::Bytes::copy_from_slice(bytes);
        let row = |row: &log_entry::Row| Row {
            key: copy(&row.key),
            value: row.value.as_deref().map(copy),
        };
        Self { bucket: BucketId(bucket), version, rows: rows.iter().map(row).collect() }
    }
}

/// A commit's place in the order of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

fn folder(node: NodeId) -> Path {
    format!("logs/{node}").into()
}

fn slot_path(node: NodeId, slot: u64) -> Path {
    numbered_path(&folder(node), slot)
}

/// The file that stops a node from collecting its log. See [`seal`].
fn sealing_path(node: NodeId) -> Path {
    folder(node).join("sealing")
}

#[cfg(test)]
mod tests;
