//! Converts what nodes send each other to and from its messages.
//!
//! What is kept for long is copied out of its message, whose buffer may be far larger.

mod commands;
mod directories;
mod eviction;
mod objects;
mod pages;
mod remote;

use atoll_core::Malformed;
use bytes::Bytes;

pub(crate) use self::commands::trial_from_wire;
pub(super) use self::commands::{batch_to_wire, trial_to_wire};
pub(super) use self::directories::{role_from_wire, role_to_wire};
pub(super) use self::objects::{
    listed_role, lock_from_wire, lock_to_wire, part_from_wire, part_to_wire, read_to_wire,
    reads_from_wire, step_from_wire, step_to_wire, verdict_from_wire, verdict_to_wire,
    write_from_wire, write_to_wire,
};
pub(super) use self::pages::notice_to_wire;
pub(crate) use self::remote::misses_to_wire;

pub(super) fn required<W, T: TryFrom<W, Error = Malformed>>(
    field: Option<W>,
) -> Result<T, Malformed> {
    optional(field)?.ok_or(Malformed("message: a field is missing"))
}

pub(super) fn optional<W, T: TryFrom<W, Error = Malformed>>(
    field: Option<W>,
) -> Result<Option<T>, Malformed> {
    field.map(T::try_from).transpose()
}

pub(super) fn convert_all<T, W: From<T>>(items: Vec<T>) -> Vec<W> {
    items.into_iter().map(W::from).collect()
}

pub(crate) fn try_convert_all<W, T: TryFrom<W, Error = Malformed>>(
    items: Vec<W>,
) -> Result<Vec<T>, Malformed> {
    items.into_iter().map(T::try_from).collect()
}

fn copied(bytes: &Bytes) -> Bytes {
    Bytes::copy_from_slice(bytes)
}
