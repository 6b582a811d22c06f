//! Converts what nodes send each other to and from its messages.
//!
//! What is kept for long is copied out of its message, whose buffer may be far larger.

mod commands;
mod convert;
mod directories;
mod eviction;
mod exchange;
mod objects;
mod pages;
mod remote;

pub(crate) use self::commands::{batch_to_wire, commands_to_wire, trial_from_wire, trial_to_wire};
pub(crate) use self::convert::{
    FromWire, IntoWire, all_from_wire, all_into_wire, convert_all, optional, required,
};
pub(crate) use self::directories::{examined_from_wire, role_from_wire, role_to_wire};
pub(crate) use self::eviction::{eviction_of, offer_from_wire, policy_of};
pub(crate) use self::exchange::{
    batch_from_wire, failure_from_wire, failure_to_wire, forwarded_from_wire, forwarded_to_wire,
    vote_from_wire, vote_to_wire,
};
pub(crate) use self::objects::{
    listed_role, lock_from_wire, lock_to_wire, part_from_wire, part_to_wire, read_to_wire,
    reads_from_wire, step_from_wire, step_to_wire, verdict_from_wire, verdict_to_wire,
    write_from_wire, write_to_wire,
};
pub(crate) use self::pages::notice_to_wire;
pub(crate) use self::remote::{feed_call_to_wire, misses_to_wire};
