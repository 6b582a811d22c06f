//! `atoll put`, `get` and `rm`.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::ops::Bound;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use atoll_api::limits::MAX_VALUE_BYTES;
use atoll_client::{Client, DirectoryInfo, Version};
use atoll_placement::Escape;
use tokio::fs::File;

use crate::args;
use crate::directories::glance;

pub(crate) async fn put(client: &Client, args: args::Put) -> anyhow::Result<()> {
    let key = args.key.as_encoded_bytes();
    let mut put = match args.value {
        Some(value) => client.put(key, value.into_encoded_bytes()),
        None => client.put_from(key, File::from_std(open_value(args.file.as_deref())?)),
    };
    for (name, value) in args.attributes {
        put = put.attribute(name, value);
    }
    if let Some(ttl) = args.ttl {
        put = put.ttl(ttl);
    }
    if let Some(version) = args.if_version {
        put = put.if_version(Version(version));
    }
    if args.if_absent {
        put = put.if_absent();
    }
    let version = put.await?;
    Ok(writeln!(io::stdout(), "version {version}")?)
}

/// Opens a value so that it can be read twice, which a retry needs. A pipe goes through a
/// temporary file.
fn open_value(path: Option<&Path>) -> anyhow::Result<std::fs::File> {
    let source: Box<dyn Read> = match path.filter(|path| *path != Path::new("-")) {
        Some(path) => {
            let file = std::fs::File::open(path)
                .with_context(|| format!("cannot read {}", path.escaped()))?;
            let metadata = file.metadata()?;
            if metadata.is_dir() {
                bail!("{} is a folder; store it with `atoll import`", path.escaped());
            }
            // The files of `/proc` and its like claim to be empty.
            if metadata.is_file() && metadata.len() > 0 {
                return Ok(file);
            }
            Box::new(file)
        }
        None if path.is_none() && io::stdin().is_terminal() => {
            bail!("give a VALUE or --file, or pipe the value in")
        }
        None => Box::new(io::stdin()),
    };
    let mut copy = tempfile::tempfile().context("cannot make a temporary file")?;
    if io::copy(&mut source.take(MAX_VALUE_BYTES + 1), &mut copy)
        .context("cannot read the value")?
        > MAX_VALUE_BYTES
    {
        bail!("the value is over the limit of {MAX_VALUE_BYTES} bytes (1 GiB)");
    }
    copy.rewind()?;
    Ok(copy)
}

pub(crate) async fn get(client: &Client, args: args::Get) -> anyhow::Result<()> {
    let range = args.range.unwrap_or((Bound::Unbounded, Bound::Unbounded));
    let mut download = client
        .download(args.key.as_encoded_bytes(), range)
        .await?
        .ok_or_else(|| missing(&args.key))?;
    let mut out = io::stdout().lock();
    while let Some(piece) = download.next_piece().await? {
        out.write_all(&piece)?;
    }
    Ok(out.flush()?)
}

pub(crate) async fn remove(client: &Client, args: args::Rm) -> anyhow::Result<()> {
    let key = args.key.as_encoded_bytes();
    let is_link = |info: &DirectoryInfo| info.link.is_some() && args.if_version.is_none();
    // With a `/` at its end, the key would be followed through the link.
    if key.ends_with(b"/") && glance(client, key).await.as_ref().is_some_and(is_link) {
        return Ok(client.remove_directory(key).await?);
    }
    let mut delete = client.delete(key);
    if let Some(version) = args.if_version {
        delete = delete.if_version(Version(version));
    }
    if delete.await? {
        return Ok(());
    }
    match glance(client, key).await {
        Some(info) if is_link(&info) => Ok(client.remove_directory(key).await?),
        _ if args.force => Ok(()),
        Some(_) => {
            Err(missing(&args.key).context("that is a directory, which `atoll rmdir` removes"))
        }
        None => Err(missing(&args.key)),
    }
}

pub(crate) fn missing(key: &OsStr) -> anyhow::Error {
    anyhow!("the key `{}` is not found", key.escaped())
}
