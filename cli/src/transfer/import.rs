//! From a folder to objects, directories and links.

use std::ffi::OsStr;
use std::io::{self, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anyhow::{Context as _, anyhow, bail};
use atoll_api::limits::MAX_PIECE_BYTES;
use atoll_client::Client;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeek, ReadBuf};
use walkdir::WalkDir;

use super::links::{escapes, way_between};
use super::{FILES_IN_FLIGHT, Kind, Progress, key_prefix};
use crate::args;

pub(crate) async fn import(client: &Client, args: args::Import) -> anyhow::Result<()> {
    let folder = &args.folder;
    if !folder.metadata().with_context(|| format!("cannot read {}", folder.display()))?.is_dir() {
        bail!(
            "{} is not a folder; store one file with `atoll put KEY --file FILE`",
            folder.display()
        );
    }
    let (prefix, progress) = (&key_prefix(&args.directory), &Progress::new());

    let tree = &Tree::read(folder, progress)?;
    let key = |path: &Path| [prefix, name_in(folder, path)].concat();
    remove_replaced_links(client, prefix, folder).await?;

    let store = async |(path, size): &(PathBuf, u64)| {
        let stored = store(client, &key(path), path, *size, progress).await;
        progress.count(Kind::File, path.display().to_string(), stored)
    };
    stream::iter(&tree.files).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, store).await?;
    let make = async |path: &PathBuf| {
        let made = client.make_directory(key(path)).parents(true).await;
        progress.count(Kind::EmptyFolder, path.display().to_string(), made.map_err(Into::into))
    };
    stream::iter(&tree.empty_folders)
        .map(Ok)
        .try_for_each_concurrent(FILES_IN_FLIGHT, make)
        .await?;
    // One at a time, since each link to a directory is a change at every owner.
    for (path, target) in &tree.links {
        let link = match path.is_dir() {
            true => client.link_directory(key(path), target),
            false => client.link(key(path), target),
        };
        let made = link.relative(true).replace(true).await;
        progress.count(Kind::Link, path.display().to_string(), made.map_err(Into::into))?;
    }
    progress.finish("Imported")
}

#[derive(Default)]
struct Tree {
    /// Each with its size.
    files: Vec<(PathBuf, u64)>,
    empty_folders: Vec<PathBuf>,
    /// Each with its relative target.
    links: Vec<(PathBuf, Vec<u8>)>,
}

fn name_in<'a>(folder: &Path, path: &'a Path) -> &'a [u8] {
    path.strip_prefix(folder).unwrap_or(path).as_os_str().as_encoded_bytes()
}

impl Tree {
    fn read(folder: &Path, progress: &Progress) -> anyhow::Result<Self> {
        let (mut tree, root) = (Self::default(), folder.canonicalize()?);
        for entry in WalkDir::new(folder).sort_by_file_name() {
            let (metadata, path) =
                match entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path()))) {
                    Ok((_, path)) if path == folder => (folder.metadata()?, path),
                    Ok(found) => found,
                    Err(error) => {
                        progress.count(
                            Kind::File,
                            folder.display().to_string(),
                            Err(anyhow!("{error}")),
                        )?;
                        continue;
                    }
                };
            let link = path.read_link().ok().filter(|_| metadata.is_symlink());
            let target =
                link.as_ref().and_then(|link| target_within(&root, name_in(folder, &path), link));
            if !metadata.is_file() && !metadata.is_dir() && target.is_none() {
                let what = if link.is_some() {
                    "a link that leads out of the folder"
                } else {
                    "a special file"
                };
                progress.warn(format!("skipping {}: it is {what}", path.display()));
                continue;
            }
            // A folder comes right before what it holds.
            tree.empty_folders.pop_if(|last| path.starts_with(last));
            match target {
                Some(target) => tree.links.push((path, target)),
                None if metadata.is_dir() => tree.empty_folders.push(path),
                None => {
                    progress.bar.inc_length(metadata.len());
                    tree.files.push((path, metadata.len()));
                }
            }
        }
        Ok(tree)
    }
}

/// The relative target of the link with a name, unless it leads out of the tree.
fn target_within(root: &Path, name: &[u8], target: &Path) -> Option<Vec<u8>> {
    let relative = match target.strip_prefix(root) {
        Ok(other) => way_between(name, other.as_os_str().as_encoded_bytes()),
        Err(_) => target.as_os_str().as_encoded_bytes().into(),
    };
    (!escapes(name, &relative)).then_some(relative)
}

/// Removes the links of an earlier import where the folder now has a file or a folder. Those would
/// be written through them.
async fn remove_replaced_links(
    client: &Client,
    prefix: &[u8],
    folder: &Path,
) -> anyhow::Result<()> {
    if client.stat_directory(prefix).await?.is_none() {
        return Ok(());
    }
    let own = |key: &[u8]| {
        let name = key[prefix.len()..].strip_suffix(b"/").unwrap_or(&key[prefix.len()..]);
        folder.join(OsStr::from_bytes(name)).symlink_metadata().ok()
    };
    let list = client.list(prefix).recursive(true);
    let (mut directories, mut objects) = (list.clone().directories(), list.objects());
    while let Some(entry) = directories.try_next().await? {
        if entry.link.is_some() && own(&entry.path).is_some_and(|own| own.is_dir()) {
            client.remove_directory(&entry.path).await?;
        }
    }
    while let Some(info) = objects.try_next().await? {
        if info.link.is_some() && own(&info.key).is_some_and(|own| own.is_file()) {
            client.delete(&info.key).await?;
        }
    }
    Ok(())
}

async fn store(
    client: &Client,
    key: &[u8],
    path: &Path,
    size: u64,
    progress: &Progress,
) -> anyhow::Result<()> {
    if size <= MAX_PIECE_BYTES {
        client.put(key, tokio::fs::read(path).await?).await?;
        progress.bar.inc(size);
        return Ok(());
    }
    let file =
        Counted { file: File::open(path).await?, position: 0, counted: 0, bar: &progress.bar };
    client.put_from(key, file).await?;
    Ok(())
}

/// A file that moves a bar as it is read. What a retry reads again does not count again.
struct Counted<'a> {
    file: File,
    position: u64,
    counted: u64,
    bar: &'a ProgressBar,
}

impl AsyncRead for Counted<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.file).poll_read(cx, buf))?;
        self.position += (buf.filled().len() - before) as u64;
        self.bar.inc(self.position.saturating_sub(self.counted));
        self.counted = self.counted.max(self.position);
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for Counted<'_> {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        Pin::new(&mut self.file).start_seek(to)
    }

    fn poll_complete(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        self.position = ready!(Pin::new(&mut self.file).poll_complete(cx))?;
        Poll::Ready(Ok(self.position))
    }
}
