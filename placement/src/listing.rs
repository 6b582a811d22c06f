//! Which objects a listing covers, and where they lie.

use bytes::Bytes;

use crate::address::shared_directory_of;
use crate::{Address, AddressRange, KeyTooLong, Role, contents_of, directory_of, parent_of};

/// The objects or the entries of a directory, and perhaps of those below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    directory: Bytes,
    recursive: bool,
    role: Role,
    range: AddressRange,
}

impl Listing {
    /// `directory` is a path, with or without its last `/`, a `{tag}`, or empty for the top level.
    pub fn new(directory: &[u8], recursive: bool) -> Result<Self, KeyTooLong> {
        let complete = directory.is_empty() || shared_directory_of(directory) == Some(directory);
        let directory = Bytes::from([directory, if complete { b"" } else { b"/" }].concat());
        let recursive = recursive && !directory.ends_with(b"}");
        Address::start_of(&directory)?;
        Ok(Self::of(directory, recursive, Role::Object))
    }

    /// The same for a directory that is complete, of any length.
    pub fn of(directory: Bytes, recursive: bool, role: Role) -> Self {
        // Directories are spread by hash, so those below one can be anywhere. So are flat keys.
        let range = match recursive || (directory.is_empty() && role == Role::Object) {
            true => AddressRange::default(),
            false => contents_of(&directory),
        };
        Self { directory, recursive, role, range }
    }

    /// Whether it lists objects or entries.
    pub fn role(&self) -> Role {
        self.role
    }

    /// The directory, with its last `/`.
    pub fn directory(&self) -> &Bytes {
        &self.directory
    }

    /// Whether it covers the directories below.
    pub fn is_recursive(&self) -> bool {
        self.recursive
    }

    /// The addresses that hold all of its objects.
    pub fn range(&self) -> &AddressRange {
        &self.range
    }

    /// Where a walk that has come to an address can go on, if anywhere. That names no key which the
    /// listing does not cover, so a page token tells nothing of other directories but a hash.
    pub fn skip_others(&self, at: Address) -> Option<Address> {
        if !self.recursive || at.key.is_empty() || at.key.starts_with(&self.directory) {
            return Some(at);
        }
        match at.key < self.directory {
            true => Some(Address { hash: at.hash, key: self.directory.clone() }),
            false => at.rest_of_directory().end,
        }
    }

    /// Whether it covers a key.
    pub fn matches(&self, key: &[u8]) -> bool {
        match (self.recursive, self.directory.is_empty()) {
            (true, _) if self.role == Role::Entry => parent_of(key).starts_with(&self.directory),
            (false, _) if self.role == Role::Entry => parent_of(key) == self.directory,
            (true, _) => key.starts_with(&self.directory),
            (false, true) => !key.contains(&b'/'),
            (false, false) => directory_of(key) == self.directory,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_skips_other_directories_and_none_of_its_own_keys() {
        let listing = Listing::new(b"m", true).unwrap();
        let at = |hash, key: &'static str| Address { hash, key: key.into() };
        for (from, expected) in [
            (at(7, "m/x"), Some(at(7, "m/x"))),
            (at(7, "a/x"), Some(at(7, "m/"))),
            (at(7, "z/x"), Some(at(8, ""))),
            (at(u64::MAX, "z/x"), None),
        ] {
            assert_eq!(listing.skip_others(from), expected);
        }
    }

    #[test]
    fn a_listing_covers_its_keys_and_they_lie_in_its_range() {
        let keys = ["a", "a/x", "a/b/y", "ab/z", "u{t}v", "{t}/w"];
        for (directory, recursive, expected) in [
            ("a", false, &["a/x"][..]),
            ("a/", false, &["a/x"]),
            ("a", true, &["a/x", "a/b/y"]),
            ("{t}", true, &["u{t}v"]),
            ("{t}/", false, &["{t}/w"]),
            ("", false, &["a", "u{t}v"]),
            ("", true, &keys),
        ] {
            let listing = Listing::new(directory.as_bytes(), recursive).unwrap();
            let found =
                Vec::from_iter(keys.into_iter().filter(|key| listing.matches(key.as_bytes())));
            assert_eq!(found, expected, "{directory} {recursive}");
            for key in found {
                assert!(listing.range().contains(&Address::of(key.as_bytes()).unwrap()), "{key}");
            }
        }
    }
}
