//! A node's log: numbered files written with create-if-absent, each holding all waiting commits.
//!
//! The log is also the node's lease. An append that succeeds proves that the log was not sealed
//! when the append began, and a successor waits one lease after sealing.
//!
//! With `durability: Memory`, two keepers get each commit through the `mirror`, and it is durable
//! once both have it. Every entry names them, so a successor knows where to look for the [`tail`].

mod annex;
mod appender;
mod collector;
pub mod decisions;
mod files;
mod gathering;
mod handle;
mod mirror;
mod queue;
mod reading;
mod seal;
mod sealed;
pub mod tail;

pub use self::appender::Appender;
pub(crate) use self::files::{FOLDER, is_annex};
pub use self::handle::{Log, LogMetrics, Pause};
pub use self::mirror::{Keepers, Unkept};
pub(crate) use self::reading::check_annex;
pub use self::seal::{has_first_entry, seal};
pub use self::sealed::collect;
pub(crate) use self::sealed::{Replay, check_seal, needed_entries};

#[cfg(test)]
mod tests;
