//! The order of a node's log, and how far the log has got.

use atoll_placement::BucketId;
use prost::encoding::{WireType, encode_key, encode_varint, uint64};

/// A commit's place in the order of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// Proof that all commits up to a ticket are as safe as the volume's `durability` asks. Only the
/// log's [`Progress`] can make one, and a commit cannot be published without it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Durable(Ticket);

impl Durable {
    /// Whether it holds for the commits of a ticket.
    pub fn covers(self, ticket: Ticket) -> bool {
        ticket <= self.0
    }

    /// The last ticket that it holds for.
    pub fn ticket(self) -> Ticket {
        self.0
    }
}

/// Which commits of a log are on the volume, and which may be acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    stored: Ticket,
    durable: Durable,
    /// What is durable once all pauses have ended.
    safe: Ticket,
    pauses: usize,
}

impl Progress {
    /// The last ticket whose commits are on the volume.
    pub fn stored(&self) -> Ticket {
        self.stored
    }

    /// The commits that may be acknowledged.
    pub fn durable(&self) -> Durable {
        self.durable
    }

    /// Notes that the volume has all commits up to a ticket.
    pub fn mark_stored(&mut self, ticket: Ticket) {
        self.stored = ticket;
        self.mark_kept(ticket);
    }

    /// Notes that both keepers have all commits up to a ticket.
    pub fn mark_kept(&mut self, ticket: Ticket) {
        self.safe = self.safe.max(ticket);
        if self.pauses == 0 {
            self.durable = Durable(self.safe);
        }
    }

    /// Keeps further commits from becoming durable, until [`Self::resume`] is called.
    pub fn pause(&mut self) {
        self.pauses += 1;
    }

    /// Ends one pause.
    pub fn resume(&mut self) {
        self.pauses -= 1;
        self.mark_kept(self.safe);
    }
}

/// Adds a commit to an encoded `LogEntry`. `rows` comes from [`crate::RowList::encoded`].
pub fn encode_commit(entry: &mut Vec<u8>, bucket: BucketId, version: u64, rows: &[u8]) {
    // The numbers of the fields in `stored.proto`.
    const COMMITS: u32 = 3;
    const BUCKET: u32 = 1;
    const VERSION: u32 = 2;

    let head_bytes =
        uint64::encoded_len(BUCKET, &bucket.0) + uint64::encoded_len(VERSION, &version);
    encode_key(COMMITS, WireType::LengthDelimited, entry);
    encode_varint((head_bytes + rows.len()) as u64, entry);
    uint64::encode(BUCKET, &bucket.0, entry);
    uint64::encode(VERSION, &version, entry);
    entry.extend_from_slice(rows);
}
