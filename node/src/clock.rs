//! The clock that the rules of the cache are given.

/// The time by tokio's clock, which a simulation pauses and advances.
#[inline]
pub(crate) fn now() -> std::time::Instant {
    tokio::time::Instant::now().into_std()
}
