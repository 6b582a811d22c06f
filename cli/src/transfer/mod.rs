//! `atoll import` and `atoll export`.
//!
//! Each copies all that it is given, or names what it leaves out and exits with 1. A *name* here is
//! a path below the folder or the directory that is copied, with no `/` at its end.

mod destination;
mod export;
mod import;
mod links;
mod progress;
mod source;
mod stored;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub(crate) use self::export::export;
pub(crate) use self::import::import;

/// How many files move at once. It lets many small ones share an append to the log.
const FILES_IN_FLIGHT: usize = 48;

/// What every key below a directory starts with.
fn key_prefix(directory: &OsStr) -> Vec<u8> {
    let mut prefix = directory.as_encoded_bytes().to_vec();
    if prefix.last().is_some_and(|last| *last != b'/') {
        prefix.push(b'/');
    }
    prefix
}

/// The names of the folders that a name lies in, from the top down.
fn folders_above(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..name.len()).filter(move |&end| name[end] == b'/').map(move |end| &name[..end])
}

fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}
