//! Runs Redis commands against objects. `docs/architecture.md` gives the protocol.
//!
//! Commands that only read have their [`runs`] where they arrive. The [`driver`] cuts a pipeline into
//! [`stretches`], and has the owners of their keys run them. What they cannot run becomes a
//! [`transaction`]. A [`census`] answers the commands over the whole store, with [`cursors`] for a
//! scan.

mod census;
mod checks;
mod cursors;
mod driver;
mod links;
mod runs;
mod stretches;
mod transaction;

pub(crate) use self::checks::check_rights;
pub(crate) use self::driver::Commands;
pub(crate) use self::runs::run_on;
pub(crate) use self::transaction::BatchTransactions;
