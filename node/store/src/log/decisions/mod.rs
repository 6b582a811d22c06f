//! A driver's log of decisions: which of its ballots have committed.
//!
//! One entry commits all ballots that are ready, and an abort is not written. An owner that hears
//! nothing of a ballot reads this log from the ballot's first slot on, and fills the first empty slot
//! with a *void*. A driver never commits a ballot beyond a void that follows the ballot's first slot,
//! so what the owner has read is final.
//!
//! The driver deletes a slot once all owners have resolved the ballots that could lie in it. Whoever
//! then puts a void there asks about an aborted ballot, and rightly finds it aborted. A void is never
//! deleted, since a delayed write of the driver could take its place.

mod files;
mod reader;
mod writer;

pub use self::reader::committed_among;
pub use self::writer::DecisionLog;

#[cfg(test)]
mod tests;
