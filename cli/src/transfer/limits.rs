//! The bounds that an import and an export share.

/// How many files move at once. It lets many small ones share an append to the log.
pub(super) const FILES_IN_FLIGHT: usize = 48;
