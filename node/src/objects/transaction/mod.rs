//! Optimistic transactions. `docs/architecture.md` gives the protocol.
//!
//! The node that a client asks is the [`driver`], and each owner a [`participant`]. A batch of
//! reads is a [`snapshot`], taken by the same steps.

mod driver;
mod hold;
mod participant;
mod recovery;
mod snapshot;

use std::collections::{BTreeMap, HashSet};

use atoll_placement::{Address, AddressRange, Listing, NodeId, Table};
use atoll_runtime::Error;

pub(super) use self::driver::Attempt;
pub(super) use self::hold::Touched;
pub(super) use self::participant::Holds;
pub(crate) use self::snapshot::BatchEntry;
use super::{Outcome, Write};

/// What a transaction has read and wants to write, or one owner's part of that.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Transaction {
    pub(crate) reads: Vec<Read>,
    pub(crate) spans: Vec<Span>,
    /// A client's are puts and deletes, all with one request id.
    pub(crate) writes: Vec<Write>,
    pub(crate) origin: Origin,
}

/// Who has made a transaction, which decides what its owners check.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Origin {
    #[default]
    Client,
    /// Redis commands. Their driver has seen every link among the keys that they read.
    Commands,
    /// A node, under one generation of the rules. It reads and writes rows as they lie.
    Planned { generation: u64 },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Read {
    pub(crate) address: Address,
    /// 0 for no object.
    pub(crate) version: u64,
}

/// A range in which a listing found no objects but those among the reads.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Span {
    pub(crate) listing: Listing,
    pub(crate) range: AddressRange,
    /// Whether it only keeps writers out while the transaction is held, whatever lies there.
    pub(crate) is_fence: bool,
}

/// What an owner finds of its part.
#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Valid,
    /// These keys, at least one, are not as they were read.
    Changed(Vec<Address>),
    /// Its writes have committed, now or in an earlier try, with these outcomes.
    Committed(Vec<Outcome>),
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

/// How a transaction ended.
#[derive(Debug)]
pub(crate) enum Ending {
    /// With the outcome of each write.
    Committed(Vec<Outcome>),
    /// This key is not as it was read.
    Conflict(Address),
}

/// The parts of a transaction, in the order in which all drivers hold them.
pub(super) type Parts = BTreeMap<Option<NodeId>, Transaction>;

impl Transaction {
    pub(super) fn parts(&self, table: &Table) -> Parts {
        let (mut parts, owner) = (Parts::new(), |address| table.bucket_at(address).owner);
        for read in &self.reads {
            parts.entry(owner(&read.address)).or_default().reads.push(read.clone());
        }
        for whole in &self.spans {
            for (range, bucket) in table.pieces_of(&whole.range) {
                let span = Span { range, ..whole.clone() };
                parts.entry(bucket.owner).or_default().spans.push(span);
            }
        }
        for write in &self.writes {
            parts.entry(owner(&write.address)).or_default().writes.push(write.clone());
        }
        parts.values_mut().for_each(|part| part.origin = self.origin);
        parts
    }

    /// Whether it rests on keys that it does not write. A failover forgets the holds on those.
    fn needs_confirming(&self) -> bool {
        let written = HashSet::<_>::from_iter(self.writes.iter().map(|w| &w.address));
        !self.spans.is_empty() || self.reads.iter().any(|read| !written.contains(&read.address))
    }
}

fn lapsed() -> Error {
    Error::Unavailable("an owner waited a lease for the others in the transaction".into())
}
