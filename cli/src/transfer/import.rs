//! From a folder to objects, directories and links.

use std::cell::RefCell;
use std::collections::HashSet;
use std::io::{self, SeekFrom};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anyhow::bail;
use atoll_api::limits::MAX_PIECE_BYTES;
use atoll_client::{Client, Error, Link, Version};
use atoll_placement::{Escape, parent_of};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeek, ReadBuf};

use super::limits::FILES_IN_FLIGHT;
use super::names::{as_path, folders_above, key_prefix};
use super::progress::{Kind, Progress};
use super::source::{self, Entry, Tree};
use super::stored::{Extras, Stored, StoredObject};
use crate::args;
use crate::output::counted;

/// What a recursive listing gives an object that a rename has yet to move. No condition matches it.
const UNMOVED: Version = Version(u64::MAX);

pub(crate) async fn import(client: &Client, args: args::Import) -> anyhow::Result<()> {
    let prefix = key_prefix(&args.directory);
    let progress = Progress::new(key_prefix(args.folder.as_os_str()));
    let tree = source::read(&args.folder, &progress)?;
    let stored = match client.stat_directory(&prefix).await? {
        Some(_) => Stored::list(client, &prefix).await?,
        None => Stored::default(),
    };
    let import = Import { client, args, prefix, progress, tree, blocked: RefCell::default() };
    import.make_way(&stored).await?;
    import.write_files_and_folders().await?;
    import.write_links().await?;
    import.progress.finish("Imported")
}

struct Import<'a> {
    client: &'a Client,
    args: args::Import,
    prefix: Vec<u8>,
    progress: Progress,
    tree: Tree,
    /// The names where something stays in the way. Nothing is written at or below them.
    blocked: RefCell<HashSet<Vec<u8>>>,
}

impl Import<'_> {
    fn key(&self, name: &[u8]) -> Vec<u8> {
        [&self.prefix, name].concat()
    }

    /// Removes what the store has under the same name but of another kind. Otherwise files would be
    /// written through old links, and an export would have two things for one name. With
    /// `--delete` it also removes what the folder lacks.
    async fn make_way(&self, stored: &Stored) -> anyhow::Result<()> {
        let is_unknown = |name: &[u8]| {
            let is_left_out = |name: &[u8]| {
                matches!(self.tree.get(name), Some(Entry::LeftOut))
                    || (!name.is_empty() && self.blocked.borrow().contains(name))
            };
            is_left_out(b"") || folders_above(name).chain([name]).any(is_left_out)
        };
        let entry = |name: &[u8]| self.tree.get(name).filter(|_| !name.is_empty());
        let is_kept =
            |name: &[u8]| is_unknown(name) || (entry(name).is_none() && !self.args.delete);

        // First, since nothing may be removed below a name that turns out to be left out.
        for (name, object) in stored.objects.iter().filter(|(name, _)| !is_kept(name)) {
            self.block_on_failure(name, self.check_extras(name, object.extras).await)?;
        }
        let objects = stored.objects.iter().filter(|(name, _)| !is_kept(name));
        let clear = async |(name, object): (&Vec<u8>, &StoredObject)| {
            self.block_on_failure(name, self.clear_object(name, object, entry(name)).await)
        };
        stream::iter(objects).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, clear).await?;
        // A directory sorts before all that it holds.
        for (name, link) in stored.directories.iter().rev().filter(|(name, _)| !is_kept(name)) {
            self.block_on_failure(name, self.clear_directory(name, link, entry(name)).await)?;
        }

        let names = stored.objects.keys().chain(stored.directories.keys());
        let others = names.filter(|name| entry(name).is_none() && !is_unknown(name)).count();
        if others > 0 && !self.args.delete {
            self.progress.tell(format!(
                "`{}` keeps {} that the folder lacks; --delete removes such items",
                self.prefix.escaped(),
                counted(others as u64, "item")
            ));
        }
        Ok(())
    }

    /// Refuses to replace or remove an object that has more than a file can hold.
    async fn check_extras(&self, name: &[u8], extras: Option<Extras>) -> anyhow::Result<()> {
        let Some(extras) = extras.filter(|_| !self.args.force) else { return Ok(()) };
        let key = self.key(name);
        // Where the directory gives every object an expiry, the new one gets its own.
        let is_renewed = extras == Extras::Expiry && {
            let directory = self.client.stat_directory(parent_of(&key)).await?;
            directory.is_some_and(|directory| directory.default_ttl.is_some())
        };
        if !is_renewed {
            let (key, extras) = (key.escaped(), extras.words());
            bail!("the object `{key}` has {extras}, which would be lost; --force allows that");
        }
        Ok(())
    }

    async fn clear_object(
        &self,
        name: &[u8],
        object: &StoredObject,
        new: Option<&Entry>,
    ) -> anyhow::Result<()> {
        let key = self.key(name);
        let is_replaced_at_one_instant = match new {
            Some(Entry::File { .. }) => object.link.is_none(),
            Some(Entry::Link { is_to_folder: false, .. }) => object.link.is_some(),
            _ => false,
        };
        match object.link {
            _ if is_replaced_at_one_instant => {}
            Some(_) => _ = self.client.delete(key).await?,
            None if object.version == UNMOVED => {
                let Some(moved) = self.client.stat_link(&key).await? else { return Ok(()) };
                self.check_extras(name, Extras::of(&moved)).await?;
                self.client.delete(key).if_version(moved.version).await?;
            }
            None => _ = self.client.delete(key).if_version(object.version).await?,
        }
        Ok(())
    }

    async fn clear_directory(
        &self,
        name: &[u8],
        link: &Option<Link>,
        new: Option<&Entry>,
    ) -> anyhow::Result<()> {
        if let (Some(Entry::Folder), None)
        | (Some(Entry::Link { is_to_folder: true, .. }), Some(_)) = (new, link)
        {
            return Ok(());
        }
        match self.client.remove_directory([&self.prefix, name, b"/"].concat()).await {
            // An implied directory goes by itself once it is empty.
            Ok(()) | Err(Error::NotFound(_)) => Ok(()),
            Err(Error::NotEmpty(why)) if !self.args.delete => {
                bail!("{why}, and has the same name; --delete removes it")
            }
            Err(error) => Err(error.into()),
        }
    }

    fn block_on_failure(&self, name: &[u8], result: anyhow::Result<()>) -> anyhow::Result<()> {
        match result {
            Err(why) if self.blocked.borrow_mut().insert(name.into()) => {
                self.progress.leave_out(name, why)
            }
            _ => Ok(()),
        }
    }

    /// The entries that nothing is in the way of.
    fn entries(&self) -> impl Iterator<Item = (&[u8], &Entry)> {
        let is_free = |name: &[u8]| {
            let blocked = self.blocked.borrow();
            name.is_empty() || !folders_above(name).chain([name]).any(|name| blocked.contains(name))
        };
        let entries = self.tree.iter().map(|(name, entry)| (&name[..], entry));
        entries.filter(move |(name, entry)| !matches!(entry, Entry::LeftOut) && is_free(name))
    }

    async fn write_files_and_folders(&self) -> anyhow::Result<()> {
        let Self { client, progress, .. } = self;
        let mut parents = HashSet::new();
        for (name, entry) in self.entries().filter(|(name, _)| !name.is_empty()) {
            parents.insert(folders_above(name).last().unwrap_or_default());
            if let Entry::File { size } = entry {
                progress.bar.inc_length(*size);
            }
        }
        let write = async |(name, entry): (&[u8], &Entry)| match entry {
            Entry::File { size } => {
                let path = self.args.folder.join(as_path(name));
                let stored = store(client, &self.key(name), &path, *size, progress).await;
                progress.count(Kind::File, name, stored)
            }
            Entry::Folder if !parents.contains(name) => {
                let made = client.make_directory(self.key(name)).parents(true).await;
                match made {
                    Ok(()) if !self.is_empty_folder(name) => Ok(()),
                    made => progress.count(Kind::EmptyFolder, name, made.map_err(Into::into)),
                }
            }
            _ => Ok(()),
        };
        stream::iter(self.entries()).map(Ok).try_for_each_concurrent(FILES_IN_FLIGHT, write).await
    }

    /// A folder is not empty for having all its contents left out.
    fn is_empty_folder(&self, name: &[u8]) -> bool {
        let path = self.args.folder.join(as_path(name));
        std::fs::read_dir(path).is_ok_and(|mut contents| contents.next().is_none())
    }

    /// One at a time, since each link to a directory is a change at every owner.
    async fn write_links(&self) -> anyhow::Result<()> {
        let mut links = Vec::from_iter(self.entries().filter_map(|(name, entry)| match entry {
            Entry::Link { target, is_to_folder } => Some((name, target, *is_to_folder)),
            _ => None,
        }));
        // A new link can close a loop with an old one that is yet to be replaced. So those that are
        // refused get another turn, for as long as others succeed.
        loop {
            let mut refused = Vec::new();
            for &link in &links {
                let (name, target, is_to_folder) = link;
                let make = match is_to_folder {
                    true => self.client.link_directory(self.key(name), target),
                    false => self.client.link(self.key(name), target),
                };
                match make.relative(true).replace(true).await {
                    Err(why @ Error::Invalid(_)) => refused.push((link, why)),
                    made => self.progress.count(Kind::Link, name, made.map_err(Into::into))?,
                }
            }
            if refused.len() == links.len() {
                let mut refused = refused.into_iter();
                return refused
                    .try_for_each(|((name, ..), why)| self.progress.leave_out(name, why.into()));
            }
            links = refused.into_iter().map(|(link, _)| link).collect();
        }
    }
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
