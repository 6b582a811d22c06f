//! The sizes that a request may have. Clients check them to fail early, and nodes to be safe.

use std::ops::RangeInclusive;
use std::time::Duration;

pub use atoll_core::limits::{
    MAX_ATTRIBUTE_BYTES, MAX_INLINE_BYTES, MAX_LINK_HOPS, REQUEST_ID_LIFETIME,
};

pub use atoll_core::MAX_COMPARED_BYTES;
use prost::Message;

use crate::v1::commit_request::write::Action;
use crate::v1::condition::Kind;
use crate::v1::{AcquireRequest, Attribute, CommitRequest, Condition};

/// The largest value.
pub const MAX_VALUE_BYTES: u64 = 1 << 30;
/// The most value bytes in one message. Larger values stream.
pub const MAX_PIECE_BYTES: u64 = 1 << 20;
/// The pieces that Atoll itself streams in. Small ones keep every buffer on the way small.
pub const STREAM_PIECE_BYTES: usize = 64 << 10;
/// The most keys in a batch, and the most objects on a page of a listing.
pub const MAX_BATCH_KEYS: u64 = 1000;
/// The longest request id.
pub const MAX_REQUEST_ID_BYTES: u64 = 64;
/// The most keys that a transaction reads, those of its listings included.
pub const MAX_TRANSACTION_READS: u64 = 10_000;
/// The most directories that a transaction lists.
pub const MAX_TRANSACTION_LISTINGS: u64 = 100;
/// The most locks that a party holds while it asks for another.
pub const MAX_HELD_LOCKS: u64 = 64;
/// The most watches that a home node serves at once.
pub const MAX_WATCHES: usize = 200;
/// The most that the attributes of directories, the links to them, and unfinished renames take.
pub const MAX_RULES_BYTES: usize = 256 << 10;
/// The most comparisons in a query.
pub const MAX_COMPARISONS: usize = 64;
/// How deep the `all` and `any` of a query nest. Protobuf decoders give up at about 50.
pub const MAX_CONDITION_DEPTH: usize = 40;
/// The leases that a lock may have.
pub const LOCK_LEASES: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3600);
/// Why a transaction refuses to list the empty directory.
pub const NO_TOP_LEVEL: &str =
    "a transaction cannot list the top level, whose keys lie all over the store";

/// A request that is too large.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{what} {found} {unit}; the limit is {limit} {unit}{advice}")]
pub struct OverLimit {
    what: &'static str,
    found: u64,
    limit: u64,
    unit: &'static str,
    advice: &'static str,
}

impl OverLimit {
    fn bytes(what: &'static str, found: u64, limit: u64, advice: &'static str) -> Self {
        Self { what, found, limit, unit: "bytes", advice }
    }

    fn count(what: &'static str, found: usize, limit: u64, unit: &'static str) -> Self {
        Self { what, found: found as u64, limit, unit, advice: "" }
    }

    fn check(self) -> Result<(), Self> {
        if self.found > self.limit { Err(self) } else { Ok(()) }
    }
}

/// Refuses a value over [`MAX_VALUE_BYTES`].
pub fn check_value(size: u64) -> Result<(), OverLimit> {
    OverLimit::bytes("the value has", size, MAX_VALUE_BYTES, " (1 GiB)").check()
}

/// Refuses more than [`MAX_PIECE_BYTES`] in one message.
pub fn check_piece(size: usize) -> Result<(), OverLimit> {
    let advice = " (1 MiB), so stream it in smaller pieces with PutStream";
    OverLimit::bytes("the value in this message has", size as u64, MAX_PIECE_BYTES, advice).check()
}

/// Refuses attributes over [`MAX_ATTRIBUTE_BYTES`].
pub fn check_attributes(attributes: &[Attribute]) -> Result<(), OverLimit> {
    let size: usize = attributes.iter().map(|a| a.name.len() + a.value.len()).sum();
    OverLimit::bytes("the attributes have", size as u64, MAX_ATTRIBUTE_BYTES, " (64 KiB)").check()
}

/// Refuses a request id over [`MAX_REQUEST_ID_BYTES`].
pub fn check_request_id(id: &[u8]) -> Result<(), OverLimit> {
    OverLimit::bytes("the request id has", id.len() as u64, MAX_REQUEST_ID_BYTES, "").check()
}

/// Refuses a batch or a page over [`MAX_BATCH_KEYS`].
pub fn check_batch(keys: usize) -> Result<(), OverLimit> {
    OverLimit::count("the request asks for", keys, MAX_BATCH_KEYS, "keys").check()
}

/// Refuses a transaction that reads more than [`MAX_TRANSACTION_READS`].
pub fn check_reads(keys: usize) -> Result<(), OverLimit> {
    OverLimit::count("the transaction reads", keys, MAX_TRANSACTION_READS, "keys").check()
}

/// Refuses a transaction that is too large in any way.
pub fn check_commit(request: &CommitRequest) -> Result<(), OverLimit> {
    let (listings, writes) = (request.listed_directories.len(), request.writes.len());
    check_reads(request.reads.len())?;
    OverLimit::count("the transaction lists", listings, MAX_TRANSACTION_LISTINGS, "directories")
        .check()?;
    OverLimit::count("the transaction writes", writes, MAX_BATCH_KEYS, "keys").check()?;
    for write in &request.writes {
        if let Some(Action::Put(put)) = &write.action {
            let size = put.value.len() as u64;
            OverLimit::bytes(
                "a value in the transaction has",
                size,
                MAX_INLINE_BYTES,
                " (128 KiB)",
            )
            .check()?;
            check_attributes(&put.attributes)?;
        }
    }
    check_request_id(&request.request_id)?;
    let size = request.encoded_len() as u64;
    OverLimit::bytes("the transaction has", size, MAX_PIECE_BYTES, " (1 MiB)").check()
}

/// Refuses a condition over [`MAX_COMPARISONS`] or [`MAX_CONDITION_DEPTH`].
pub fn check_condition(condition: &Condition) -> Result<(), OverLimit> {
    let (mut comparisons, mut deepest, mut open) = (0, 0, vec![(condition, 0)]);
    while let Some((condition, depth)) = open.pop() {
        deepest = depth.max(deepest);
        match &condition.kind {
            Some(Kind::All(parts) | Kind::Any(parts)) => {
                open.extend(parts.conditions.iter().map(|part| (part, depth + 1)));
            }
            Some(Kind::Comparison(_)) | None => comparisons += 1,
        }
    }
    OverLimit::count("the condition has", comparisons, MAX_COMPARISONS as u64, "comparisons")
        .check()?;
    OverLimit::count("the condition nests", deepest, MAX_CONDITION_DEPTH as u64, "deep").check()
}

/// Refuses a request for a lock that is too large in any way.
pub fn check_acquire(request: &AcquireRequest) -> Result<(), OverLimit> {
    check_request_id(&request.request_id)?;
    let party = request.party.len() as u64;
    OverLimit::bytes("the party's name has", party, MAX_REQUEST_ID_BYTES, "").check()?;
    OverLimit::count("the party holds", request.held_keys.len(), MAX_HELD_LOCKS, "locks").check()
}
