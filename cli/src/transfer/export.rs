//! From objects to a folder, and never to anywhere else.
//!
//! Two things see to that. A key must be a plain relative path. And every file is opened through a
//! handle on the folder that refuses to leave it, even by a link that lies there already.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail};
use atoll_client::{Client, Download, ObjectInfo};
use cap_std::fs::{Dir, OpenOptions};
use futures::{StreamExt, TryStreamExt, stream};

use super::{FILES_IN_FLIGHT, Progress, key_prefix};
use crate::args;
use crate::output::readable;

pub(crate) async fn export(client: &Client, args: args::Export) -> anyhow::Result<()> {
    let (prefix, progress) = (&key_prefix(&args.directory), &Progress::new());
    let keep_key = |info: ObjectInfo| {
        progress.bar.inc_length(info.size);
        info.key.to_vec()
    };
    let keys: Vec<_> =
        client.list(prefix).recursive(true).objects().map_ok(keep_key).try_collect().await?;
    if keys.is_empty() {
        bail!("there is no object below `{}`", readable(prefix));
    }

    let open = std::fs::create_dir_all(&args.folder)
        .and_then(|()| Dir::open_ambient_dir(&args.folder, cap_std::ambient_authority()));
    let folder = &open.with_context(|| format!("cannot write to {}", args.folder.display()))?;
    let fetch = |key: Vec<u8>| async move {
        let result = async {
            let path = plain_path(&key[prefix.len()..])?;
            let download =
                client.download(&key, ..).await?.context("it was deleted during the export")?;
            save(download, folder, path, progress).await
        };
        progress.count(readable(&key), result.await)
    };
    stream::iter(keys).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, fetch).await?;
    progress.finish("Exported")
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
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let parent = path.parent().unwrap_or(Path::new(""));
    folder
        .create_dir_all(parent)
        .with_context(|| format!("cannot make the folder {}", parent.display()))?;
    let name =
        format!(".atoll-{}-{}.part", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
    let partial = Partial { folder, path: parent.join(name) };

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

impl Drop for Partial<'_> {
    fn drop(&mut self) {
        let _ = self.folder.remove_file(&self.path);
    }
}
