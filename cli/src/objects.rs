//! The commands on single objects, and `ls`.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::ops::Bound;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow, bail};
use atoll_api::limits::MAX_VALUE_BYTES;
use atoll_client::{Client, Version};
use futures::TryStreamExt;
use serde_json::json;
use tokio::fs::File;

use crate::args;
use crate::output::{note, readable, table};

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
                .with_context(|| format!("cannot read {}", path.display()))?;
            let metadata = file.metadata()?;
            if metadata.is_dir() {
                bail!("{} is a folder; store it with `atoll import`", path.display());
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

pub(crate) async fn stat(client: &Client, args: args::Stat) -> anyhow::Result<()> {
    let info = client.stat(args.key.as_encoded_bytes()).await?.ok_or_else(|| missing(&args.key))?;
    if args.json {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let attributes = serde_json::Map::from_iter(
            info.attributes.iter().map(|(name, value)| (text(name), text(value).into())),
        );
        let object = json!({
            "key": text(&info.key),
            "version": info.version.0,
            "size": info.size,
            "modified": timestamp(info.modified_at),
            "expires": info.expires_at.map(timestamp),
            "attributes": attributes,
        });
        return Ok(writeln!(io::stdout(), "{object:#}")?);
    }
    let mut rows = vec![
        ["key".into(), readable(&info.key)],
        ["version".into(), info.version.to_string()],
        ["size".into(), info.size.to_string()],
        ["modified".into(), timestamp(info.modified_at)],
        ["expires".into(), info.expires_at.map_or("never".into(), timestamp)],
    ];
    let attribute = |(name, value): (&_, &_)| {
        ["attribute".into(), format!("{}={}", readable(name), readable(value))]
    };
    rows.extend(info.attributes.iter().map(|(name, value)| attribute((&name[..], &value[..]))));
    Ok(write!(io::stdout(), "{}", table(&rows))?)
}

pub(crate) async fn remove(client: &Client, args: args::Rm) -> anyhow::Result<()> {
    let mut delete = client.delete(args.key.as_encoded_bytes());
    if let Some(version) = args.if_version {
        delete = delete.if_version(Version(version));
    }
    if delete.await? || args.force { Ok(()) } else { Err(missing(&args.key)) }
}

pub(crate) async fn list(client: &Client, args: args::Ls) -> anyhow::Result<()> {
    let directory = args.directory.unwrap_or_default();
    let mut objects = client.list(directory.as_encoded_bytes()).recursive(args.recursive).objects();
    let (for_a_person, mut is_empty) = (io::stdout().is_terminal(), true);
    let mut out = io::BufWriter::new(io::stdout().lock());
    while let Some(info) = objects.try_next().await? {
        if args.long {
            write!(out, "{:>10} {:>8} {} ", info.size, info.version, timestamp(info.modified_at))?;
        }
        match for_a_person {
            true => out.write_all(readable(&info.key).as_bytes())?,
            false => out.write_all(&info.key)?,
        }
        out.write_all(b"\n")?;
        is_empty = false;
    }
    if is_empty && !args.recursive {
        note("no object lies directly there; if there are directories below, -r lists them");
    }
    Ok(out.flush()?)
}

fn missing(key: &OsStr) -> anyhow::Error {
    anyhow!("the key `{}` is not found", readable(key.as_encoded_bytes()))
}

fn timestamp(time: SystemTime) -> String {
    // RFC 3339 ends with the year 9999.
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.min(last)).to_string()
}
