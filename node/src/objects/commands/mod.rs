//! Runs Redis commands against objects. `docs/architecture.md` gives the protocol.
//!
//! Commands that only read have their [`runs`] where they arrive. The [`driver`] sends those that
//! write to the owner of their keys, or, if there are several, runs them as a [`multi_owner`]
//! transaction. A [`census`] answers those over the whole store, with [`cursors`] for a scan.

mod census;
mod checks;
mod cursors;
mod driver;
mod links;
mod multi_owner;
mod runs;

pub(crate) use self::checks::check_rights;
pub(crate) use self::driver::Commands;
pub(crate) use self::multi_owner::MultiOwner;
pub(crate) use self::runs::run_on;
