//! What the node that a client asks does: it reads through the cache, and routes all else to
//! owners.
//!
//! Each feature is a type of its own, and [`Objects`] holds one of each. They serve all users, so a
//! call gets its user's rights, or a [`Reader`] that has them. Rights are checked here, wherever a
//! key is taken or a link is followed.

mod commands;
mod directories;
mod dispatcher;
mod exports;
mod large_values;
mod locks;
mod parts;
mod purge_guard;
mod reader;
mod request_fields;
mod rounds;
mod sampled_cache;
mod search;
mod transaction;
mod watches;
mod writes;

pub(crate) use self::commands::{Commands, check_rights, run_on};
pub(crate) use self::directories::{Change, Expiry};
pub(crate) use self::parts::Objects;
pub(crate) use self::reader::{Follow, Items, READER_PAUSE, Reader};
pub(crate) use self::request_fields::{in_order_of_name, request_id_or_new};
pub(crate) use self::sampled_cache::{HomeReader, SampledCache};
pub(crate) use self::transaction::Ending;
