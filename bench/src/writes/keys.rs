//! The kinds of keys that applications write.

use std::io::{self, Write};

/// How many keys share a tag or a directory.
const NEIGHBOURS: u32 = 100;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keys {
    Flat,
    Tagged,
    InDirectories,
    /// Each is the only key of a directory four deep. Ten of those share the directory above, and
    /// so on upwards.
    InNewDirectories,
    /// Each is four directories deep, and shares none of them.
    InNewTrees,
}

impl Keys {
    /// Whether a load draws them from a set that was written before. Otherwise each is new.
    pub(super) fn exist_already(self) -> bool {
        matches!(self, Self::Flat | Self::Tagged | Self::InDirectories)
    }

    pub(super) fn write(self, out: &mut Vec<u8>, number: u32) -> io::Result<()> {
        let (group, member) = (number / NEIGHBOURS, number % NEIGHBOURS);
        match self {
            Self::Flat => write!(out, "key:{number:012}"),
            Self::Tagged => write!(out, "{{user:{group:06}}}:{member:02}"),
            Self::InDirectories => write!(out, "users-{group:07}/{member:02}"),
            Self::InNewDirectories => {
                let [top, a, b, c] = [number / 1000, group % 10, member / 10, member % 10];
                write!(out, "new-{top:07}/{a}/{b}/{c}/k")
            }
            Self::InNewTrees => write!(out, "tree-{number:010}/a/b/c/k"),
        }
    }
}
