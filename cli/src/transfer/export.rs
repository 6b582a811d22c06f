//! From objects, directories and links to a folder.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, bail, ensure};
use atoll_client::{Client, Link};
use atoll_placement::Escape;
use futures::{TryStreamExt, stream};

use super::destination::{Destination, is_plain};
use super::limits::FILES_IN_FLIGHT;
use super::links::{Astray, Found, follow, way_between};
use super::names::{folders_above, key_prefix};
use super::progress::{Kind, Progress};
use super::stored::{Extras, Stored};
use crate::args;

const SHARED_NAME: &str = "an object and a directory have that name, and a folder holds only one";

pub(crate) async fn export(client: &Client, args: args::Export) -> anyhow::Result<()> {
    let prefix = key_prefix(&args.directory);
    let stored = Stored::list(client, &prefix).await?;
    let root = client.stat_directory(&prefix).await?.map(|info| info.path);
    if root.is_none() && stored.objects.is_empty() {
        bail!("there is no object below `{}`", prefix.escaped());
    }
    let directory_links = stored.directories.iter().filter(|(_, link)| link.is_some());
    let leaves = stored.objects.keys().chain(directory_links.map(|(name, _)| name));
    let export = Export {
        client,
        destination: Destination::open(&args.folder, args.force)?,
        progress: Progress::new(prefix.clone()),
        values_only: args.values_only,
        stored: &stored,
        folders: leaves
            .filter(|name| is_plain(name))
            .flat_map(|name| folders_above(name))
            .collect(),
    };
    export.write_files(&prefix).await?;
    export.write_empty_folders()?;
    export.write_links(root.as_deref().unwrap_or(&prefix))?;
    export.progress.finish("Exported")
}

/// Of two things with one name, a directory that holds files or links goes first, then an object,
/// and then any other directory.
struct Export<'a> {
    client: &'a Client,
    destination: Destination,
    progress: Progress,
    values_only: bool,
    stored: &'a Stored,
    /// The directories that hold files or links.
    folders: HashSet<&'a [u8]>,
}

impl Export<'_> {
    async fn write_files(&self, prefix: &[u8]) -> anyhow::Result<()> {
        let files = self.stored.objects.iter().filter(|(_, object)| object.link.is_none());
        self.progress.bar.set_length(files.clone().map(|(_, object)| object.size).sum());
        let write = async |name: &Vec<u8>| {
            self.progress.count(Kind::File, name, self.write_file(prefix, name).await)
        };
        let names = stream::iter(files.map(|(name, _)| Ok(name)));
        names.try_for_each_concurrent(FILES_IN_FLIGHT, write).await
    }

    async fn write_file(&self, prefix: &[u8], name: &[u8]) -> anyhow::Result<()> {
        ensure!(!self.folders.contains(name), SHARED_NAME);
        let download = self.client.download([prefix, name].concat(), ..).await?;
        let download = download.context("it was deleted during the export")?;
        let extras = Extras::of(download.info()).filter(|_| !self.values_only);
        ensure!(
            extras != Some(Extras::Hash),
            "it is a hash, or has attributes and no value, and a file cannot hold those"
        );
        self.destination.write_file(name, download, &self.progress.bar).await?;
        match extras.map(Extras::words) {
            Some(extras) => {
                bail!("it has {extras}, and only its value was written; see --values-only")
            }
            None => Ok(()),
        }
    }

    fn write_empty_folders(&self) -> anyhow::Result<()> {
        let Stored { objects, directories } = self.stored;
        let names = objects.keys().chain(directories.keys());
        let parents = HashSet::<_>::from_iter(names.flat_map(|name| folders_above(name)));
        let is_file = |name: &[u8]| objects.contains_key(name) && !self.folders.contains(name);
        for (name, link) in directories {
            let name = &name[..];
            if link.is_none() && !parents.contains(name) {
                let made = match folders_above(name).chain([name]).any(is_file) {
                    true => Err(anyhow::Error::msg(SHARED_NAME)),
                    false => self.destination.make_folder(name),
                };
                self.progress.count(Kind::EmptyFolder, name, made)?;
            }
        }
        Ok(())
    }

    /// Where a link leads depends on the others, and on what the folder had before. So it first
    /// settles which links have room, and only then follows each. `root` is the real path of the
    /// directory that is exported.
    fn write_links(&self, root: &[u8]) -> anyhow::Result<()> {
        let Stored { objects, directories } = self.stored;
        let to_objects = objects.iter().map(|(name, object)| (name, &object.link, false));
        let to_directories = directories.iter().map(|(name, link)| (name, link, true));
        let mut planned = BTreeMap::new();
        for (name, link, is_to_directory) in to_objects.chain(to_directories) {
            let (name, Some(link)) = (&name[..], link) else { continue };
            let prepare = || -> anyhow::Result<Vec<u8>> {
                let is_shared = is_to_directory && objects.contains_key(name);
                ensure!(!is_shared && !self.folders.contains(name), SHARED_NAME);
                let target = relative_target(root, name, link, is_to_directory)
                    .with_context(|| format!("the link to `{}`", link.target.escaped()))?;
                self.destination.prepare_link(name, &target)?;
                Ok(target)
            };
            match prepare() {
                Ok(target) => _ = planned.insert(name, (target, is_to_directory)),
                Err(why) => self.progress.leave_out(name, why)?,
            }
        }
        let look_up = |name: &[u8]| match planned.get(name) {
            Some((target, is_to_directory)) => {
                Found::Link { target: target.clone(), may_lead_to_folder: *is_to_directory }
            }
            None => self.destination.look_up(name),
        };
        for (name, (target, _)) in &planned {
            let written = follow(name, target, look_up)
                .with_context(|| format!("the link to `{}`", target.escaped()))
                .and_then(|_| self.destination.write_link(name, target));
            self.progress.count(Kind::Link, name, written)?;
        }
        Ok(())
    }
}

/// What a link holds on disk.
fn relative_target(
    root: &[u8],
    name: &[u8],
    link: &Link,
    is_to_directory: bool,
) -> anyhow::Result<Vec<u8>> {
    if link.relative {
        return Ok(link.target.to_vec());
    }
    let other = match link.target.strip_prefix(root) {
        None if is_to_directory && root.strip_suffix(b"/") == Some(&link.target) => &[],
        other => other.ok_or(Astray::Outside)?,
    };
    // In a key, `..` is a name like any other.
    ensure!(
        other.is_empty() || is_plain(other.strip_suffix(b"/").unwrap_or(other)),
        "that is no plain path"
    );
    Ok(way_between(name, other))
}
