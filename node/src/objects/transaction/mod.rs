//! Optimistic transactions. `docs/architecture.md` gives the protocol.
//!
//! The node that a client asks is the [`driver`], and each owner a [`participant`]. A batch of
//! reads is a [`snapshot`], taken by the same steps.

mod admission;
mod driver;
mod hold;
mod participant;
mod recovery;
mod snapshot;
mod touched;

use atoll_engine::transaction::{Read, Transaction, Verdict};
use atoll_engine::write::{Outcome, Write};
use atoll_placement::Address;
use atoll_runtime::Error;

pub(super) use self::driver::Attempt;
pub(crate) use self::participant::Participant;
pub(super) use self::recovery::resolve_intents;
pub(crate) use self::snapshot::BatchEntry;
pub(super) use atoll_engine::transaction::Parts;

/// What a driver tells an owner that holds its part.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// Take these in place of the writes, which are to the same keys and in the same order.
    Amend(Vec<Write>),
    /// Make the writes durable, but do not show them, nor what they replace.
    Prepare,
    /// Say that the part has been held all along. One without writes is then done.
    Confirm,
    Commit,
    Abort,
}

/// How a transaction ended.
#[derive(Debug)]
pub(crate) enum Ending {
    /// With the outcome of each write.
    Committed(Vec<Outcome>),
    /// This key is not as it was read.
    Conflict(Address),
}

fn lapsed() -> Error {
    Error::Unavailable("an owner waited a lease for the others in the transaction".into())
}
