//! Directories, links and renames, at the node that a client asks. `docs/architecture.md` gives the
//! protocol.
//!
//! The [`driver`] makes each [`change`] as one transaction, whose [`plan`] the [`change_builder`]
//! fills in. After a rename, the [`mover`] takes objects to their new keys, when an owner asks the
//! [`request_server`] or as [`upkeep`]. Until then, [`listings`] find them as [`arrivals`].

mod arrivals;
mod change;
mod change_builder;
mod driver;
mod examiner;
mod links;
mod listings;
mod mover;
mod plan;
mod request_server;
mod upkeep;

pub(crate) use self::arrivals::Arrivals;
pub(crate) use self::change::{Change, Expiry};
pub(crate) use self::driver::Directories;
pub(crate) use self::examiner::Examiner;
pub(crate) use self::links::follow_for;
pub(crate) use self::listings::Listings;
pub(crate) use self::mover::Mover;
pub(crate) use self::plan::Planner;
pub(crate) use self::request_server::RequestServer;
pub(crate) use self::upkeep::DirectoryUpkeep;
