//! From objects to a folder, and never to anywhere else.
//!
//! Two things see to that. A key must be a plain relative path. And every file is opened through a
//! handle on the folder that refuses to leave it, even by a link that lies there already.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail};
use atoll_client::{Client, DirectoryEntry, Download, Link};
use atoll_placement::parent_of;
use cap_std::fs::{Dir, OpenOptions};
use futures::{StreamExt, TryStreamExt, stream};

use super::links::{escapes, way_between};
use super::{FILES_IN_FLIGHT, Kind, Progress, key_prefix};
use crate::args;
use crate::output::readable;

pub(crate) async fn export(client: &Client, args: args::Export) -> anyhow::Result<()> {
    let (prefix, progress) = (&key_prefix(&args.directory), &Progress::new());
    let list = client.list(prefix).recursive(true);
    let (mut keys, mut links, mut directories) = (Vec::new(), Vec::new(), Vec::new());
    let (mut objects, mut entries) = (list.clone().objects(), list.directories());
    while let Some(info) = objects.try_next().await? {
        progress.bar.inc_length(info.size);
        match info.link {
            Some(link) => links.push((info.key.to_vec(), link)),
            None => keys.push(info.key.to_vec()),
        }
    }
    while let Some(DirectoryEntry { path, link, .. }) = entries.try_next().await? {
        match link {
            Some(link) => links.push((path[..path.len() - 1].to_vec(), link)),
            None => directories.push(path.to_vec()),
        }
    }
    let root = client.stat_directory(prefix).await?.map(|info| info.path);
    if root.is_none() && keys.is_empty() {
        bail!("there is no object below `{}`", readable(prefix));
    }
    let root = root.as_deref().unwrap_or(prefix);
    let names = keys.iter().chain(links.iter().map(|(key, _)| key)).chain(&directories);
    let parents = HashSet::<_>::from_iter(names.map(|name| parent_of(name)));

    let open = std::fs::create_dir_all(&args.folder)
        .and_then(|()| Dir::open_ambient_dir(&args.folder, cap_std::ambient_authority()));
    let folder = &open.with_context(|| format!("cannot write to {}", args.folder.display()))?;
    let fetch = async |key: &Vec<u8>| {
        let result = async {
            let path = plain_path(&key[prefix.len()..])?;
            let download =
                client.download(&key, ..).await?.context("it was deleted during the export")?;
            save(download, folder, path, progress).await
        };
        progress.count(Kind::File, readable(key), result.await)
    };
    stream::iter(&keys).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, fetch).await?;
    for directory in directories.iter().filter(|path| !parents.contains(&path[..])) {
        let path = plain_path(&directory[prefix.len()..directory.len() - 1]);
        let made = path.and_then(|path| Ok(folder.create_dir_all(path)?));
        progress.count(Kind::EmptyFolder, readable(directory), made)?;
    }
    // Last, so that nothing is written through them.
    for (key, link) in &links {
        progress.count(
            Kind::Link,
            readable(key),
            save_link(folder, root, &key[prefix.len()..], link),
        )?;
    }
    progress.finish("Exported")
}

/// `root` is the directory that is exported, and `name` lies below it.
fn save_link(folder: &Dir, root: &[u8], name: &[u8], link: &Link) -> anyhow::Result<()> {
    let target = match link.relative {
        true => Some(link.target.to_vec()),
        false if root.strip_suffix(b"/") == Some(&link.target) => Some(way_between(name, b"")),
        false => link.target.strip_prefix(root).map(|other| way_between(name, other)),
    };
    let Some(target) = target.filter(|target| !escapes(name, target)) else {
        bail!("skipped, since it leads out of the directory, to `{}`", readable(&link.target));
    };
    let path = plain_path(name)?;
    let partial = Partial::beside(folder, path)?;
    folder.symlink(OsStr::from_bytes(&target), &partial.path)?;
    Ok(folder.rename(&partial.path, folder, path)?)
}

fn plain_path(name: &[u8]) -> anyhow::Result<&Path> {
    let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    if !name.split(|&byte| byte == b'/').all(is_plain) {
        bail!(
            "skipped, since it is no plain path: a part of it is empty, `.` or `..`, or has a zero byte"
        );
    }
    Ok(Path::new(OsStr::from_bytes(name)))
}

/// Writes under another name first, so that a file is whole or absent.
async fn save(
    mut download: Download,
    folder: &Dir,
    path: &Path,
    progress: &Progress,
) -> anyhow::Result<()> {
    let partial = Partial::beside(folder, path)?;
    let mut file =
        folder.open_with(&partial.path, OpenOptions::new().write(true).create_new(true))?;
    while let Some(piece) = download.next_piece().await? {
        std::io::Write::write_all(&mut file, &piece)?;
        progress.bar.inc(piece.len() as u64);
    }
    Ok(folder.rename(&partial.path, folder, path)?)
}

/// A file that is removed unless it has been renamed.
struct Partial<'a> {
    folder: &'a Dir,
    path: PathBuf,
}

impl<'a> Partial<'a> {
    /// A free name beside a path, whose folder it makes.
    fn beside(folder: &'a Dir, path: &Path) -> anyhow::Result<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let parent = path.parent().unwrap_or(Path::new(""));
        folder
            .create_dir_all(parent)
            .with_context(|| format!("cannot make the folder {}", parent.display()))?;
        let name =
            format!(".atoll-{}-{}.part", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        Ok(Self { folder, path: parent.join(name) })
    }
}

impl Drop for Partial<'_> {
    fn drop(&mut self) {
        let _ = self.folder.remove_file(&self.path);
    }
}
