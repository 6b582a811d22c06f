//! Names, and the keys and paths that they stand for.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// What every key below a directory starts with.
pub(super) fn key_prefix(directory: &OsStr) -> Vec<u8> {
    let mut prefix = directory.as_encoded_bytes().to_vec();
    if prefix.last().is_some_and(|last| *last != b'/') {
        prefix.push(b'/');
    }
    prefix
}

/// The names of the folders that a name lies in, from the top down.
pub(super) fn folders_above(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..name.len()).filter(move |&end| name[end] == b'/').map(move |end| &name[..end])
}

pub(super) fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}
