//! The limits that the rules of a write depend on. `atoll-api` shows them with all others.

use std::time::Duration;

/// The most that an object's attributes hold, names included.
pub const MAX_ATTRIBUTE_BYTES: u64 = 64 << 10;
/// How long a request id is remembered.
pub const REQUEST_ID_LIFETIME: Duration = Duration::from_secs(10 * 60);
/// A value up to this size lies in its record, and only such a one can be written in a transaction.
pub const MAX_INLINE_BYTES: u64 = 128 << 10;
/// The most links that a key leads through.
pub const MAX_LINK_HOPS: usize = 16;
