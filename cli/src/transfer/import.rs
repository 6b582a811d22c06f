//! From a folder to objects.

use std::path::Path;

use anyhow::{Context, bail};
use atoll_api::limits::MAX_PIECE_BYTES;
use atoll_client::Client;
use futures::{StreamExt, TryStreamExt, stream};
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
            Err(error) => {
                progress.count(folder.display().to_string(), Err(anyhow::anyhow!("{error}")))?
            }
        }
    }

    let store = |(path, size): (std::path::PathBuf, u64)| async move {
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
    // A bar of its own follows the file's position, also back when the upload starts again.
    let own = indicatif::ProgressBar::hidden();
    let put =
        client.put_from(key, own.wrap_async_read(tokio::fs::File::open(path).await?)).into_future();
    let mut put = std::pin::pin!(put);
    let mut shown = 0;
    let result = loop {
        if let Ok(result) =
            tokio::time::timeout(std::time::Duration::from_millis(100), &mut put).await
        {
            break result;
        }
        let position = own.position().max(shown);
        progress.bar.inc(position - std::mem::replace(&mut shown, position));
    };
    progress.bar.dec(shown);
    result?;
    progress.bar.inc(size);
    Ok(())
}
