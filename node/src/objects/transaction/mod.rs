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

use atoll_engine::write::Outcome;
use atoll_placement::Address;
use atoll_runtime::Error;

pub(crate) use self::driver::Attempt;
pub(crate) use self::participant::Participant;
pub(crate) use self::recovery::resolve_intents;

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
