//! The commands that name their keys, a function for each.

pub(crate) mod expiry;
pub(crate) mod hashes;
pub(crate) mod keys;
pub(crate) mod numbers;
pub(crate) mod set;
pub(crate) mod strings;
