//! The text of links that stay within a tree. Names are relative to its root.

use atoll_placement::{parent_of, resolve};

/// Whether a relative target leads out of the tree, from the link with this name.
pub(super) fn escapes(name: &[u8], target: &[u8]) -> bool {
    // No name has a zero byte, so a target cannot come back in by this one.
    let root = b"\0/";
    target.starts_with(b"/")
        || !resolve(&[root, parent_of(name)].concat(), target).starts_with(root)
}

/// The relative target by which the link with one name leads to another.
pub(super) fn way_between(name: &[u8], other: &[u8]) -> Vec<u8> {
    let (mut base, mut way) = (parent_of(name), Vec::new());
    while !other.starts_with(base) && base.strip_suffix(b"/") != Some(other) {
        way.extend(b"../");
        base = parent_of(base);
    }
    way.extend(other.get(base.len()..).unwrap_or_default());
    if way.is_empty() { b".".into() } else { way }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_escapes_if_it_ever_passes_the_root() {
        for (target, expected) in
            [("..", false), ("../b/../c", false), ("../../a/x", true), ("/x", true)]
        {
            assert_eq!(escapes(b"a/link", target.as_bytes()), expected, "{target}");
        }
    }

    #[test]
    fn the_way_goes_up_no_further_than_it_must() {
        for (other, expected) in
            [("a/b/x", "x"), ("a/c/x", "../c/x"), ("a/b", "."), ("x", "../../x"), ("", "../../")]
        {
            assert_eq!(way_between(b"a/b/link", other.as_bytes()), expected.as_bytes());
        }
    }
}
