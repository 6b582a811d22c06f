//! The sizes that a request may have. Clients check them to fail early, and nodes to be safe.

use crate::v1::Attribute;

/// The largest value.
pub const MAX_VALUE_BYTES: u64 = 1 << 30;
/// The most value bytes in one message. Larger values stream.
pub const MAX_PIECE_BYTES: u64 = 1 << 20;
/// The pieces that Atoll itself streams in. Small ones keep every buffer on the way small.
pub const STREAM_PIECE_BYTES: usize = 64 << 10;
/// The most that an object's attributes hold, names included.
pub const MAX_ATTRIBUTE_BYTES: u64 = 64 << 10;
/// The most keys in a batch, and the most objects on a page of a listing.
pub const MAX_BATCH_KEYS: u64 = 1000;
/// The longest request id.
pub const MAX_REQUEST_ID_BYTES: u64 = 64;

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
    let (what, found) = ("the request asks for", keys as u64);
    OverLimit { what, found, limit: MAX_BATCH_KEYS, unit: "keys", advice: "" }.check()
}
