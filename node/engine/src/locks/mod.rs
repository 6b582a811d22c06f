//! Locks on keys.
//!
//! A lock's queue is stored, so it survives moves and failovers. Its *head* is one row, which is all
//! that a lock with one holder needs. Each later entry has a row of its own, so a step costs the same
//! in a queue of any length. Renewals are not logged. Instead a new owner starts every lease anew.

mod job;
pub(crate) mod table;

pub use self::job::{LockAnswer, LockJob, LockState, LockStep, poll_turn};
