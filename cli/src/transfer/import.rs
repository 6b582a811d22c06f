//! From a folder to objects.

use std::io::{self, SeekFrom};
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

use super::{FILES_IN_FLIGHT, Progress, key_prefix};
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

    let mut files = Vec::new();
    for entry in WalkDir::new(folder).min_depth(1).sort_by_file_name() {
        match entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path()))) {
            Ok((metadata, path)) if metadata.is_file() => {
                progress.bar.inc_length(metadata.len());
                files.push((path, metadata.len()));
            }
            Ok((metadata, _)) if metadata.is_dir() => {}
            Ok((_, path)) => progress
                .warn(format!("skipping {}: it is a link or a special file", path.display())),
            Err(error) => progress.count(folder.display().to_string(), Err(anyhow!("{error}")))?,
        }
    }

    let store = |(path, size): (PathBuf, u64)| async move {
        let key = [prefix, path.strip_prefix(folder)?.as_os_str().as_encoded_bytes()].concat();
        progress.count(path.display().to_string(), store(client, &key, &path, size, progress).await)
    };
    stream::iter(files).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, store).await?;
    progress.finish("Imported")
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
