//! Paths as prefixes of keys.

use std::collections::BTreeMap;

use bytes::Bytes;

/// The entries for the directories that hold a key or a path, from the top down.
pub(super) fn at_and_above<'a, T>(
    map: &'a BTreeMap<Bytes, T>,
    key: &[u8],
) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a T)> {
    let ends = 0..if map.is_empty() { 0 } else { key.len() + 1 };
    let ends = ends.filter(move |end| *end == 0 || key[end - 1] == b'/');
    ends.filter_map(move |end| map.get_key_value(&key[..end]))
}

/// `path` with its start `old` replaced by `new`, if it starts so.
pub fn rebased(path: &[u8], old: &[u8], new: &[u8]) -> Option<Bytes> {
    Some([new, path.strip_prefix(old)?].concat().into())
}
