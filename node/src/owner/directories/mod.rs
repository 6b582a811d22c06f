//! What an owner does about directories. `docs/architecture.md` gives the protocol.
//!
//! Every bucket has a copy of the rules, so an owner can tell by itself which [`renames`] concern a
//! key, and whether a directory needs one of its [`markers`]. Work that involves other owners goes
//! out as [`requests`]. A rename checks the [`lengths`] of its new keys first, and [`purges`]
//! delete what Redis's `FLUSHALL` has hidden.

mod length_progress;
mod lengths;
mod markers;
mod prune_progress;
mod purges;
mod raw_rows;
mod renames;
mod requests;
mod retries;

pub(crate) use self::length_progress::Lengths;
pub(crate) use self::lengths::LengthCheck;
pub(crate) use self::markers::{
    check_listed, check_listed_at, imply_directories, list_unlisted, unlisted,
};
pub(crate) use self::prune_progress::PruneProgress;
pub(crate) use self::purges::sweep;
pub(crate) use self::raw_rows::{examine, rules_at};
pub(crate) use self::renames::{finish_renames, finish_renames_for_read, own_redirect};
pub(crate) use self::requests::{DirectoryRequest, DirectoryRequests, Outlet};
pub(crate) use self::retries::{rules_changed, try_again};
