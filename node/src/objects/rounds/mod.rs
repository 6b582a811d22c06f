//! Gets Redis batches to the owners of their keys, so that all that wait share messages and appends.
//!
//! The [`forwarder`] sends a batch with one owner there. For any other, the [`proposer`] collects the
//! owners' votes under one of the node's [`ballots`]. The [`decider`] commits all ballots that are
//! ready with one append, and the [`announcer`] tells their owners.

mod announcer;
mod ballots;
mod decider;
mod forwarder;
mod proposer;

pub(crate) use self::announcer::Announcer;
pub(crate) use self::decider::Decider;
pub(crate) use self::forwarder::{Forwarder, Unanswered};
pub(crate) use self::proposer::Proposer;
