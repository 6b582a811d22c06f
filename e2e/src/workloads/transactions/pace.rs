//! How fast the clients of this workload go.

/// The longest pause between two steps of a client.
pub(super) const PAUSE_MS: u64 = 200;
