//! The changes to directories and links, and the rights that each needs.
//!
//! To rename a directory, to remove it, to make it a link or to set its attributes is a write to
//! its parent. So a user cannot undo what was set for the directory that the user was given.

use atoll_core::stored::{Link, SearchKey};
use atoll_engine::rules::Rules;
use atoll_placement::{Address, Escape, Role, as_directory, parent_of, path_of};
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

use super::links::follow_for;

/// A directory's path has its last `/`.
pub(crate) enum Change {
    Make {
        path: Bytes,
        parents: bool,
    },
    Remove {
        path: Bytes,
    },
    /// Removes a directory if it is empty, and was only implied.
    Prune {
        path: Bytes,
    },
    SetAttributes {
        path: Bytes,
        read_only: Option<bool>,
        expiry: Option<Expiry>,
    },
    RenameDirectory {
        from: Bytes,
        to: Bytes,
    },
    RenameObject {
        from: Bytes,
        to: Bytes,
        replace: bool,
    },
    LinkDirectory {
        path: Bytes,
        link: Link,
        replace: bool,
    },
    LinkObject {
        key: Bytes,
        link: Link,
        replace: bool,
    },
    SetSearchKeys(Vec<SearchKey>),
    /// Forgets the renames up to a generation, whose records have all moved.
    EndRenames {
        through: u64,
    },
    /// Forgets the purges up to a generation, whose objects have all been deleted.
    EndPurges {
        through: u64,
    },
    EndSurvey,
}

#[derive(Clone, Copy)]
pub(crate) enum Expiry {
    Inherited,
    /// 0 is never.
    After {
        ttl_ms: u64,
    },
}

impl Change {
    /// Where its receipt lies: at the owner of what it changes, under a key that names nothing.
    pub(super) fn receipt_address(&self) -> Address {
        let name = match self {
            Self::Make { path, .. }
            | Self::Remove { path }
            | Self::Prune { path }
            | Self::SetAttributes { path, .. }
            | Self::RenameDirectory { from: path, .. }
            | Self::LinkDirectory { path, .. } => Role::Entry.of(path),
            Self::RenameObject { from: key, .. } | Self::LinkObject { key, .. } => {
                Role::Object.of(key)
            }
            Self::SetSearchKeys(_)
            | Self::EndRenames { .. }
            | Self::EndPurges { .. }
            | Self::EndSurvey => Role::Entry.of(b""),
        };
        Address { key: [&name.path, &b"/\0"[..]].concat().into(), ..name.address() }
    }

    /// The change commits only under these rules, so no link can be switched after the check.
    pub(super) fn check_rights(&self, rights: &Rights, rules: &Rules) -> Result<(), Error> {
        if !rights.are_confined() {
            return Ok(());
        }
        let write = |key: &Bytes| follow_for(rules, rights, Right::Write, key);
        let write_parent = |path: &Bytes| {
            if !rights.allow(Right::Write, parent_of(path)) && rights.allow(Right::Write, path) {
                let deed = format!("change `{}` itself, only what is in it", path.escaped());
                return Err(rights.refusal(&deed));
            }
            rights.check(Right::Write, path)?;
            write(&path.slice_ref(parent_of(path)))
        };
        // Whoever has more rights may follow the link, and take its target for this user's data.
        let read = |target: Bytes| follow_for(rules, rights, Right::Read, &target).map(drop);
        if let Self::LinkDirectory { link, .. } | Self::LinkObject { link, .. } = self
            && link.relative
            && link.target.split(|byte| *byte == b'/').any(|part| part == b"..")
        {
            // A rename could then make it lead anywhere.
            return Err(rights.refusal("make a relative link with `..`; name its target in full"));
        }
        match self {
            Self::Make { path, .. } => {
                rights.check(Right::Write, path)?;
                rights.check_via(Right::Write, path, &rules.follow_parent(path)?)
            }
            Self::Remove { path } => write_parent(path).map(drop),
            Self::SetAttributes { path, .. } => {
                write_parent(path)?;
                rights.check_via(Right::Write, path, parent_of(&write(path)?))
            }
            Self::RenameDirectory { from, to } => {
                write_parent(from).and(write_parent(to)).map(drop)
            }
            Self::RenameObject { from, to, .. } => write(from).and(write(to)).map(drop),
            Self::LinkDirectory { path, link, .. } => {
                read(as_directory(&rules.destination(&write_parent(path)?, link)?))
            }
            Self::LinkObject { key, link, .. } => {
                read(rules.destination(path_of(&write(key)?), link)?)
            }
            Self::Prune { .. }
            | Self::SetSearchKeys(_)
            | Self::EndRenames { .. }
            | Self::EndPurges { .. }
            | Self::EndSurvey => rights.check_all("do the cluster's upkeep"),
        }
    }
}
