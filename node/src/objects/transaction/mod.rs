//! Optimistic transactions, at the node that a client asks. `docs/architecture.md` gives the
//! protocol.
//!
//! The [`driver`] commits a transaction, in an [`attempt`] if that has several owners. Batches of
//! reads are [`snapshots`], which are taken by the same steps.

mod attempt;
mod driver;
mod snapshots;

pub(crate) use self::attempt::Owners;
pub(crate) use self::driver::{Ending, Transactions};
pub(crate) use self::snapshots::Snapshots;
