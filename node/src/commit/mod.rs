//! Runs the [sequencer](atoll_engine) of this node, and does the waiting and the I/O that it asks
//! for.
//!
//! The [`Committer`] keeps the sequencer behind one mutex. The task that has a job takes its turn
//! there itself, so a commit passes through no queue on its way to the log. A [`Submission`] tries
//! a job until it has run. A [`BufferedStore`] is one bucket as readers see it, and flushes it.

mod buffered_store;
mod committer;
mod guards;
mod lease_check;
mod submission;

pub(crate) use self::buffered_store::{BufferedStore, Cut};
pub(crate) use self::committer::{Committer, Observer};
pub(crate) use self::guards::{Hold, Pins};
pub(crate) use self::submission::{Blocked, LOOKUPS, Submission};
