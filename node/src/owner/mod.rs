//! What a node does as the owner of buckets. An owner follows no link, and checks no rights.
//!
//! The [`bucket_lifecycle`] opens the buckets that the table gives to this node, and [`buckets`]
//! has those that it serves. The [`writer`] commits writes and Redis batches to them,
//! [`proposals`] its shares of batches with several owners, and [`transaction`] its parts of
//! transactions. The cache reads them as its [`upstream`]. [`Owner`]
//! holds all parts.

mod backup_barrier;
mod bucket_lifecycle;
mod buckets;
mod cacheable;
mod directories;
mod exporter;
mod free_space;
mod history;
mod locks;
mod merge_meetings;
mod parts;
mod proposals;
mod reaper;
mod scans;
mod search_marks;
mod served;
mod transaction;
mod upstream;
mod watch_tokens;
mod watchers;
mod writer;

pub(crate) use self::backup_barrier::take_barrier_steps;
pub(crate) use self::buckets::Buckets;
pub(crate) use self::directories::{
    DirectoryRequest, DirectoryRequests, Outlet, PruneProgress, check_listed_at, examine,
    list_unlisted, own_redirect, rules_at, rules_changed, sweep, try_again, unlisted,
};
pub(crate) use self::exporter::{PARCEL_BYTES, digest};
pub(crate) use self::free_space::keep_room;
pub(crate) use self::locks::take_lock_step;
pub(crate) use self::parts::Owner;
pub(crate) use self::scans::{SCAN_BYTES, SCAN_OBJECTS, scan};
pub(crate) use self::search_marks::marks;
pub(crate) use self::served::Served;
pub(crate) use self::transaction::{Participant, lapsed};
pub(crate) use self::watch_tokens::version_or_token;
pub(crate) use self::watchers::Watchers;
