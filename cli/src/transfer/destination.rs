//! The folder that an export writes to.
//!
//! Nothing is written anywhere else. A name must be a plain relative path, nothing is written
//! through a link, and every file is opened through a handle on the folder that refuses to leave it.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use atoll_client::Download;
use atoll_placement::{Escape, parent_of};
use cap_std::fs::{Dir, Metadata, OpenOptions};
use indicatif::ProgressBar;

use super::links::Found;
use super::names::{as_path, folders_above};

const TAKEN: &str = "the folder has something else of that name; --force replaces it";

pub(super) struct Destination {
    root: Dir,
    /// Whether to replace files, links and empty folders.
    force: bool,
    /// The names that are known to be folders.
    folders: RefCell<HashSet<Vec<u8>>>,
    partials: Cell<u64>,
}

impl Destination {
    pub(super) fn open(folder: &Path, force: bool) -> anyhow::Result<Self> {
        let root = std::fs::create_dir_all(folder)
            .and_then(|()| Dir::open_ambient_dir(folder, cap_std::ambient_authority()))
            .with_context(|| format!("cannot write to {}", folder.escaped()))?;
        Ok(Self { root, force, folders: RefCell::default(), partials: Cell::new(0) })
    }

    pub(super) fn look_up(&self, name: &[u8]) -> Found {
        match self.root.read_link_contents(as_path(name)) {
            Ok(target) => {
                let target = target.into_os_string().into_encoded_bytes();
                Found::Link { target, may_lead_to_folder: true }
            }
            Err(_) if self.root.is_dir(as_path(name)) => Found::Folder,
            Err(_) => Found::Other,
        }
    }

    /// Makes a folder, and those above it.
    pub(super) fn make_folder(&self, name: &[u8]) -> anyhow::Result<()> {
        self.make_folders_above(name)?;
        self.make_one_folder(name)
    }

    /// A file is whole or absent. One that is there and has the same bytes is left alone.
    pub(super) async fn write_file(
        &self,
        name: &[u8],
        mut download: Download,
        bar: &ProgressBar,
    ) -> anyhow::Result<()> {
        self.make_folders_above(name)?;
        if let Some(old) = self.existing(name)?.filter(|_| !self.force) {
            ensure!(old.is_file() && old.len() == download.info().size, TAKEN);
            let mut file = self.root.open(as_path(name))?;
            while let Some(piece) = download.next_piece().await? {
                let mut own = vec![0; piece.len()];
                file.read_exact(&mut own)?;
                ensure!(own == piece, TAKEN);
                bar.inc(piece.len() as u64);
            }
            return Ok(());
        }
        let partial = self.partial_beside(name);
        let mut file =
            self.root.open_with(&partial.path, OpenOptions::new().write(true).create_new(true))?;
        while let Some(piece) = download.next_piece().await? {
            file.write_all(&piece)?;
            bar.inc(piece.len() as u64);
        }
        self.put_in_place(&partial, name)
    }

    /// Makes the folders above a link, and fails if its name is taken.
    pub(super) fn prepare_link(&self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        self.make_folders_above(name)?;
        if self.has_link(name, target) { Ok(()) } else { self.free(name) }
    }

    pub(super) fn write_link(&self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        if self.has_link(name, target) {
            return Ok(());
        }
        let partial = self.partial_beside(name);
        self.root.symlink(as_path(target), &partial.path)?;
        self.put_in_place(&partial, name)
    }

    fn has_link(&self, name: &[u8], wanted: &[u8]) -> bool {
        matches!(self.look_up(name), Found::Link { target, .. } if target == wanted)
    }

    fn make_folders_above(&self, name: &[u8]) -> anyhow::Result<()> {
        ensure!(
            is_plain(name),
            "it is no plain path: a part of it is empty, `.` or `..`, or has a zero byte"
        );
        folders_above(name).try_for_each(|folder| {
            self.make_one_folder(folder)
                .with_context(|| format!("cannot make the folder `{}`", folder.escaped()))
        })
    }

    fn make_one_folder(&self, name: &[u8]) -> anyhow::Result<()> {
        if self.folders.borrow().contains(name) {
            return Ok(());
        }
        match self.existing(name)? {
            Some(old) if old.is_dir() => {}
            Some(_) if !self.force => bail!(TAKEN),
            Some(_) => {
                self.root.remove_file(as_path(name))?;
                self.root.create_dir(as_path(name))?;
            }
            None => self.root.create_dir(as_path(name))?,
        }
        self.folders.borrow_mut().insert(name.into());
        Ok(())
    }

    fn existing(&self, name: &[u8]) -> io::Result<Option<Metadata>> {
        match self.root.symlink_metadata(as_path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// Sees to it that a rename to a name succeeds, and replaces only what it may.
    fn free(&self, name: &[u8]) -> anyhow::Result<()> {
        match self.existing(name)? {
            Some(_) if !self.force => bail!(TAKEN),
            Some(old) if old.is_dir() => self
                .root
                .remove_dir(as_path(name))
                .context("cannot replace the folder of that name"),
            _ => Ok(()),
        }
    }

    /// It looks at the name again, since on some file systems `a` and `A` are one name.
    fn put_in_place(&self, partial: &Partial<'_>, name: &[u8]) -> anyhow::Result<()> {
        self.free(name)?;
        Ok(self.root.rename(&partial.path, &self.root, as_path(name))?)
    }

    fn partial_beside(&self, name: &[u8]) -> Partial<'_> {
        let number = self.partials.replace(self.partials.get() + 1);
        let own = format!(".atoll-{}-{number}.part", std::process::id());
        Partial { root: &self.root, path: as_path(parent_of(name)).join(own) }
    }
}

/// Whether the kernel takes each part of a name for a name.
pub(super) fn is_plain(name: &[u8]) -> bool {
    let is_name = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    name.split(|&byte| byte == b'/').all(is_name)
}

/// A file that is removed unless it has been renamed.
struct Partial<'a> {
    root: &'a Dir,
    path: PathBuf,
}

impl Drop for Partial<'_> {
    fn drop(&mut self) {
        let _ = self.root.remove_file(&self.path);
    }
}
