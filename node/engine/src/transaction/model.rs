//! What a transaction has read and wants to write.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use atoll_core::Rejection;
use atoll_placement::{Address, AddressRange, Listing, NodeId, Table};
use bytes::Bytes;

use crate::rules::Rules;
use crate::write::{Outcome, Write};

/// What a transaction has read and wants to write, or one owner's part of that.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Transaction {
    /// The keys that it has read.
    pub reads: Vec<Read>,
    /// The ranges that it has listed.
    pub spans: Vec<Span>,
    /// A client's are puts and deletes, all with one request id.
    pub writes: Vec<Write>,
    /// Who has made it.
    pub origin: Origin,
}

/// Who has made a transaction, which decides what its owners check.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Origin {
    /// A client of the gRPC port.
    #[default]
    Client,
    /// Redis commands. Their driver has seen every link among the keys that they read.
    Commands,
    /// A node. It reads and writes rows as they lie.
    Planned {
        /// The generation of the rules that it was planned under.
        generation: u64,
    },
}

/// A key as it was read.
#[derive(Clone, Debug, PartialEq)]
pub struct Read {
    /// Where it lies.
    pub address: Address,
    /// 0 for no object.
    pub version: u64,
}

/// A range in which a listing found no objects but those among the reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    /// What was listed.
    pub listing: Listing,
    /// The part of the listing's range that was read.
    pub range: AddressRange,
    /// Whether it only keeps writers out while the transaction is held, whatever lies there.
    pub is_fence: bool,
}

/// What an owner finds of its part.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// All that it has read is still so.
    Valid,
    /// These keys, at least one, are not as they were read.
    Changed(Vec<Address>),
    /// Its writes have committed, now or in an earlier try, with these outcomes.
    Committed(Vec<Outcome>),
}

/// The parts of a transaction, in the order in which all drivers hold them.
pub type Parts = BTreeMap<Option<NodeId>, Transaction>;

impl Transaction {
    /// Splits it by owner.
    pub fn parts(&self, table: &Table) -> Parts {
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
    pub fn needs_confirming(&self) -> bool {
        let written = HashSet::<_>::from_iter(self.writes.iter().map(|w| &w.address));
        !self.spans.is_empty() || self.reads.iter().any(|read| !written.contains(&read.address))
    }

    /// The rules that it brings.
    pub fn new_rules(&self) -> Option<&Arc<Rules>> {
        self.writes.iter().find_map(Write::new_rules)
    }

    fn written(&self) -> impl Iterator<Item = &Address> {
        self.writes.iter().filter(|write| write.new_rules().is_none()).map(|write| &write.address)
    }

    /// The keys that it reads or writes.
    pub fn keys(&self) -> impl Iterator<Item = &Address> {
        self.reads.iter().map(|read| &read.address).chain(self.written())
    }

    /// The generation of the rules that it rests on, if any.
    pub fn generation(&self) -> Option<u64> {
        match self.origin {
            Origin::Planned { generation } => Some(generation),
            _ => self.new_rules().map(|new| new.generation - 1),
        }
    }

    /// Its keys, and the directories that it has listed.
    pub fn paths(&self) -> impl Iterator<Item = &Bytes> {
        let listed = self.spans.iter().map(|span| span.listing.directory());
        self.keys().map(|address| &address.key).chain(listed)
    }

    /// Refuses the part of a client's transaction that some rules forbid.
    pub fn check_under(&self, rules: &Rules) -> Result<(), Rejection> {
        if let Origin::Planned { .. } = self.origin {
            return Ok(());
        }
        if let Some(path) = self.paths().find(|path| rules.is_linked(path)) {
            return Err(Rejection::Linked(path.clone()));
        }
        self.written().try_for_each(|address| rules.check_writable(&address.key))
    }
}
