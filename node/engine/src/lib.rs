//! The sequencer: the one place where a node makes a commit.
//!
//! Internal to Atoll. Nothing here does I/O, waits, or reads a clock.
//!
//! A [`Job`] is anything that wants to commit: a [`Write`], a Redis batch, a phase of a transaction,
//! a step at a lock. The [`Sequencer`] gives one job at a time a [`Turn`], in which the job reads the
//! latest rows and drafts new ones. If the job lacks nothing, its rows are *staged*: they go to the
//! log, and later jobs see them. Otherwise nothing has happened, and the [`Obstacle`] tells the
//! caller what to wait for before it tries again.
//!
//! A staged commit is *published* to readers once the log has made it durable. It stays in its
//! bucket's buffer until it is *flushed* to the bucket's store.

mod absences;
pub mod batch;
mod bucket;
mod buckets;
mod buffer;
mod fetches;
mod filters;
mod holds;
pub mod locks;
pub mod markers;
pub mod proposals;
pub mod receipts;
pub mod rules;
mod sequencer;
mod touch;
pub mod transaction;
mod turn;
mod waits;
pub mod write;

pub use absences::{MAX_KEYS, is_token};
pub use bucket::{BucketKey, Opening, Phase};
pub use buckets::Buckets;
pub use buffer::{Frozen, Published};
pub use fetches::FetchId;
pub use holds::{HoldId, Holds, Listed, Mode, Scope};
pub use sequencer::{Sequencer, Staged};
pub use touch::Touch;
pub use turn::{Attempt, Context, Job, Obstacle, Turn};
pub use waits::Waits;
pub use write::Write;

#[cfg(test)]
mod tests;
