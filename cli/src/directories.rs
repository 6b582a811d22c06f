//! `atoll mkdir`, `rmdir`, `mv`, `ln` and `attr`.

use std::time::Duration;

use anyhow::bail;
use atoll_client::{Client, DirectoryInfo, Error};
use atoll_placement::{Escape, legs_of, parent_of, resolve};
use tokio::time::timeout;

use crate::args::directories as args;
use crate::output::note;

/// How long a command waits to learn of a directory that it can do without.
const GLANCE: Duration = Duration::from_secs(1);

/// Describes a directory, unless there is none or its owners take long.
pub(crate) async fn glance(client: &Client, path: &[u8]) -> Option<DirectoryInfo> {
    timeout(GLANCE, client.stat_directory(path)).await.ok()?.ok()?
}

pub(crate) async fn make(client: &Client, args: args::Mkdir) -> anyhow::Result<()> {
    for path in args.directories {
        match client.make_directory(path.as_encoded_bytes()).parents(args.parents).await {
            Err(Error::NotFound(why)) => bail!("{why}; make it first, or add -p"),
            result => result?,
        }
    }
    Ok(())
}

pub(crate) async fn remove(client: &Client, args: args::Rmdir) -> anyhow::Result<()> {
    for path in args.directories {
        client.remove_directory(path.as_encoded_bytes()).await?;
    }
    Ok(())
}

pub(crate) async fn rename(client: &Client, args: args::Mv) -> anyhow::Result<()> {
    let (from, to) = (args.from.as_encoded_bytes(), args.to.as_encoded_bytes());
    if !from.ends_with(b"/") {
        let is_into = to.ends_with(b"/") || is_directory(client, to).await?;
        let key = if is_into { within(to, from) } else { to.into() };
        match client.rename(from, key).replace(args.force).await {
            Err(Error::NotFound(_)) => {}
            Err(Error::Exists(why)) => bail!("{why}; -f replaces it"),
            result => return Ok(result?),
        }
    }
    match client.rename_directory(from, to).await {
        Err(Error::NotFound(_)) if !from.ends_with(b"/") => {
            bail!("there is no object and no directory `{}`", from.escaped())
        }
        Err(Error::NotEmpty(why)) => {
            bail!("{why}; to move into it, name `{}`", within(to, from).escaped())
        }
        result => Ok(result?),
    }
}

/// The name that an object or a directory would have in another directory.
fn within(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let slash: &[u8] = if directory.is_empty() || directory.ends_with(b"/") { b"" } else { b"/" };
    [directory, slash, &name[parent_of(name).len()..]].concat()
}

/// Whether there is a directory of this name, and no object.
async fn is_directory(client: &Client, name: &[u8]) -> anyhow::Result<bool> {
    Ok(!has_object(client, name).await? && glance(client, name).await.is_some())
}

/// A user's right to the directory `a` is none to the key `a`, so it can only mean the directory.
async fn has_object(client: &Client, key: &[u8]) -> Result<bool, Error> {
    match client.stat_link(key).await {
        Err(Error::Forbidden(_)) => Ok(false),
        found => Ok(found?.is_some()),
    }
}

pub(crate) async fn link(client: &Client, args: args::Ln) -> anyhow::Result<()> {
    let (target, name) = (args.target.as_encoded_bytes(), args.name.as_encoded_bytes());
    let is_relative =
        args.relative || matches!(target.split(|byte| *byte == b'/').next(), Some(b"." | b".."));
    let real = if is_relative { destination(client, name, target).await? } else { target.into() };
    let is_object = has_object(client, &real).await?;
    let is_there = is_object || client.stat_directory(&real).await?.is_some();
    let old = client.stat_directory(name).await?;
    let is_to_directory = name.ends_with(b"/")
        || real.ends_with(b"/")
        || (is_there && !is_object)
        || old.as_ref().is_some_and(|old| old.link.is_some());
    if is_object && is_to_directory && client.stat_directory(&real).await?.is_none() {
        bail!("`{}` is an object, and `{}` names a directory", real.escaped(), name.escaped());
    }
    let link = match is_to_directory {
        true => client.link_directory(name, target),
        false => client.link(name, target),
    };
    match link.relative(is_relative).replace(args.force).await {
        Err(Error::Exists(why)) if !args.force => bail!("{why}; -f replaces it if it is a link"),
        result => result?,
    }
    if !is_there {
        note(format_args!("the link leads to `{}`, where nothing lies yet", real.escaped()));
    }
    Ok(())
}

/// The key or the path that a relative link would name.
async fn destination(client: &Client, name: &[u8], target: &[u8]) -> Result<Vec<u8>, Error> {
    let (mut at, (legs, last)) = (parent_of(name).to_vec(), legs_of(target));
    // The link's own directory may be named through a link too.
    let own = target.split(|byte| *byte == b'/').any(|part| part == b"..").then_some(&b""[..]);
    for leg in own.into_iter().chain(legs) {
        at = resolve(&at, leg);
        at = client.stat_directory(&at).await?.map_or(at, |real| real.path.into());
    }
    Ok(resolve(&at, last))
}

pub(crate) async fn set(client: &Client, args: args::Attr) -> anyhow::Result<()> {
    let mut change = client.set_attributes(args.directory.as_encoded_bytes());
    if args.read_only || args.writable {
        change = change.read_only(args.read_only);
    }
    if let Some(expiry) = args.ttl {
        change = change.default_expiry(expiry);
    }
    match change.await {
        Err(Error::NotFound(why)) => bail!("{why}; make it with `atoll mkdir`"),
        result => Ok(result?),
    }
}
