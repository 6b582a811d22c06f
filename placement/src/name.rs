//! The three things that have a path, and where each lies.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Address, AddressRange, Place};

/// What lies at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// An object, or a link to one.
    Object,
    /// A directory as its parent lists it, or a link to one. It lies among the parent's objects.
    Entry,
    /// A directory as its own owner knows it. It lies before the directory's objects.
    Marker,
}

/// An object's key, or a directory's path with its last `/`.
///
/// Entries and markers have addresses whose hash is not that of their key's directory. So no key
/// can name one, and an address tells its role. Stored data depends on these addresses.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    /// Which of the three it is.
    pub role: Role,
    /// The key or the path.
    pub path: Bytes,
}

/// A key through its last `/`. It is empty for a key of the top level.
pub fn path_of(key: &[u8]) -> &[u8] {
    &key[..key.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1)]
}

/// A path with its last `/`, unless it is the top level.
pub fn as_directory(path: &[u8]) -> Bytes {
    [path, if path.is_empty() || path.ends_with(b"/") { b"" } else { b"/" }].concat().into()
}

/// The path of the directory that holds a directory.
pub fn parent_of(path: &[u8]) -> &[u8] {
    path_of(path.strip_suffix(b"/").unwrap_or(path))
}

/// The key or the path that `relative` leads to from the directory `base`. Its `..` stop at the top.
pub fn resolve(base: &[u8], relative: &[u8]) -> Vec<u8> {
    let mut path = base.to_vec();
    for part in relative.split_inclusive(|&byte| byte == b'/') {
        match part.strip_suffix(b"/").unwrap_or(part) {
            b"" | b"." => {}
            b".." => path.truncate(parent_of(&path).len()),
            _ => path.extend(part),
        }
    }
    path
}

/// Cuts a relative path before each `..` that follows a name, and returns the legs before the last,
/// and the last. A caller resolves one after the other, and follows links to directories in between:
/// as on disk, `link/..` is the parent of where the link leads.
pub fn legs_of(relative: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    let (mut legs, mut start, mut end, mut has_name) = (Vec::new(), 0, 0, false);
    for part in relative.split_inclusive(|&byte| byte == b'/') {
        match part.strip_suffix(b"/").unwrap_or(part) {
            b".." if has_name => {
                legs.push(&relative[start..end]);
                (start, has_name) = (end, false);
            }
            b"" | b"." | b".." => {}
            _ => has_name = true,
        }
        end += part.len();
    }
    (legs, &relative[start..])
}

/// The addresses of all that lies directly in a directory, its marker included.
pub fn contents_of(path: &[u8]) -> AddressRange {
    Address::first_with(xxh3_64(path)).rest_of_directory()
}

impl Role {
    /// What lies at an address, if anything does.
    pub fn at(Address { hash, key }: &Address) -> Self {
        if *hash == Place::unchecked(key).hash {
            Self::Object
        } else if key.ends_with(b"/") && *hash == xxh3_64(parent_of(key)) {
            Self::Entry
        } else {
            Self::Marker
        }
    }

    /// The name with this role and a copy of this path.
    pub fn of(self, path: &[u8]) -> Name {
        Name { role: self, path: Bytes::copy_from_slice(path) }
    }

    /// The name with this role whose address has this key.
    pub fn with_key(self, key: Bytes) -> Name {
        let path = if self == Self::Marker { [&key, &b"/"[..]].concat().into() } else { key };
        Name { role: self, path }
    }
}

impl Name {
    /// The name that has an address.
    pub fn at(address: &Address) -> Self {
        Role::at(address).with_key(address.key.clone())
    }

    /// Where it lies.
    pub fn address(&self) -> Address {
        let (hash, key) = match self.role {
            Role::Object => (Place::unchecked(&self.path).hash, self.path.clone()),
            Role::Entry => (xxh3_64(self.directory()), self.path.clone()),
            Role::Marker => {
                (xxh3_64(&self.path), self.path.slice(..self.path.len().saturating_sub(1)))
            }
        };
        Address { hash, key }
    }

    /// The path of the directory that it lies in.
    pub fn directory(&self) -> &[u8] {
        if self.role == Role::Entry { parent_of(&self.path) } else { path_of(&self.path) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relative_path_starts_from_its_directory_and_stops_at_the_top() {
        for (relative, expected) in [
            ("x", "a/b/x"),
            ("./x", "a/b/x"),
            ("../c/x", "a/c/x"),
            ("..", "a/"),
            ("../../../x", "x"),
        ] {
            assert_eq!(resolve(b"a/b/", relative.as_bytes()), expected.as_bytes(), "{relative}");
        }
    }

    #[test]
    fn an_address_tells_its_name_and_lies_in_the_names_directory() {
        for path in ["a/", "/", "//", "a//", "a/b/", "{t}/", "a/{t}b/"] {
            for role in [Role::Object, Role::Entry, Role::Marker] {
                let name = role.of(path.as_bytes());
                assert_eq!(Name::at(&name.address()), name);
                assert!(contents_of(name.directory()).contains(&name.address()), "{name:?}");
            }
            let [marker, object] = [Role::Marker, Role::Object].map(|r| r.of(path.as_bytes()));
            assert!(marker.address() < object.address());
        }
    }
}
