//! Where the links of a tree lead on disk. Names are relative to the tree's root.

use atoll_placement::{Escape, parent_of};

/// How many links Linux follows in one path.
const MAX_HOPS: usize = 40;

/// What has a name in a tree.
pub(super) enum Found {
    Folder,
    /// In the store, a link to an object never leads into a directory, though on disk it would.
    Link {
        target: Vec<u8>,
        may_lead_to_folder: bool,
    },
    /// A file, or nothing.
    Other,
}

/// Why a link cannot be copied between a folder and the store.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Astray {
    #[error("it leads out of the directory")]
    Outside,
    #[error("it leads into a loop of links")]
    Loop,
    /// The kernel stops there, while the store needs no directory to exist.
    #[error("it goes back with `..` from `{}`, which is no folder", .0.escaped())]
    NoFolder(Vec<u8>),
}

/// Follows the link `name` as the kernel does, where `..` is the parent of the folder that the
/// links before it have led to. Returns whether it ends at a folder.
pub(super) fn follow(
    name: &[u8],
    target: &[u8],
    look_up: impl Fn(&[u8]) -> Found,
) -> Result<bool, Astray> {
    let mut walk = Walk { look_up, at: parent_of(name).into(), no_folder: None, hops: 1 };
    walk.go(target)?;
    Ok(walk.no_folder.is_none())
}

struct Walk<F> {
    look_up: F,
    /// Empty, or with a `/` at its end. No part of it is a link.
    at: Vec<u8>,
    /// The first name on the way that was no folder.
    no_folder: Option<Vec<u8>>,
    hops: usize,
}

impl<F: Fn(&[u8]) -> Found> Walk<F> {
    fn go(&mut self, target: &[u8]) -> Result<(), Astray> {
        if target.starts_with(b"/") {
            return Err(Astray::Outside);
        }
        target.split(|&byte| byte == b'/').try_for_each(|part| match part {
            b"" | b"." => Ok(()),
            b".." => self.up(),
            _ => self.down(part),
        })
    }

    fn up(&mut self) -> Result<(), Astray> {
        if let Some(name) = self.no_folder.take() {
            return Err(Astray::NoFolder(name));
        }
        if self.at.is_empty() {
            return Err(Astray::Outside);
        }
        self.at.truncate(parent_of(&self.at).len());
        Ok(())
    }

    fn down(&mut self, part: &[u8]) -> Result<(), Astray> {
        let name = [&self.at, part].concat();
        let is_folder = match (self.look_up)(&name) {
            Found::Link { .. } if self.hops == MAX_HOPS => return Err(Astray::Loop),
            Found::Link { target, may_lead_to_folder } => {
                self.hops += 1;
                self.go(&target)?;
                may_lead_to_folder
            }
            found => {
                self.at = [&name, &b"/"[..]].concat();
                matches!(found, Found::Folder)
            }
        };
        if !is_folder {
            self.no_folder.get_or_insert(name);
        }
        Ok(())
    }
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

    fn look_up(name: &[u8]) -> Found {
        let link = |target: &str| Found::Link { target: target.into(), may_lead_to_folder: true };
        match name {
            b"a" | b"a/b" | b"b" => Found::Folder,
            b"a/b/up" => link("../.."),
            b"deep" => link("a/b"),
            b"self" => link("self"),
            _ => Found::Other,
        }
    }

    #[test]
    fn a_link_escapes_if_it_ever_passes_the_root() {
        for (target, expected) in [
            ("..", Ok(true)),
            ("../b/../c", Ok(false)),
            ("../deep/../..", Ok(true)),
            ("../../a/x", Err(Astray::Outside)),
            ("/x", Err(Astray::Outside)),
            ("b/up/../secret", Err(Astray::Outside)),
            ("../self", Err(Astray::Loop)),
            ("none/../b", Err(Astray::NoFolder(b"a/none".into()))),
        ] {
            assert_eq!(follow(b"a/link", target.as_bytes(), look_up), expected, "{target}");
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
