//! `atoll import` and `atoll export`.
//!
//! Each copies all that it is given, or names what it leaves out and exits with 1. A *name* here is
//! a path below the folder or the directory that is copied, with no `/` at its end.

mod destination;
mod export;
mod import;
mod limits;
mod links;
mod names;
mod progress;
mod source;
mod stored;

pub(crate) use self::export::export;
pub(crate) use self::import::import;
