//! Gives a directory its marker, and its entry in its parent, before its first record.
//!
//! The writer waits briefly for the parent's owner, and does not need it. If that is down, the
//! directory is noted as *unlisted*, and its entry follows later.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use atoll_core::rows::{self, Kind, Row, RowValue};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_placement::{Address, Escape, Name, Role};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Lane;
use atoll_store::log::weight_bytes;
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Rules;
use crate::objects::buckets::Served;
use crate::objects::claims::Mode;
use crate::objects::owner::{LOOKUPS, latest};
use crate::objects::{Action, Objects, Owner, Write, record};
use crate::router::Route;

/// How many directories of a bucket are remembered. Any other costs a lookup.
const REMEMBERED: usize = 2048;
/// How many unlisted directories are read at once.
const UNLISTED_ROWS: usize = 256;

/// What an owner remembers of a bucket's directories.
#[derive(Default)]
pub(in crate::objects) struct Implied {
    /// The hashes of some that have a marker, under one generation of the rules.
    marked: Mutex<(u64, HashSet<u64>)>,
    are_all_listed: AtomicBool,
}

impl Implied {
    fn is_marked(&self, rules: &Rules, address: &Address) -> bool {
        let (generation, hashes) = &*self.marked.lock();
        *generation == rules.generation && hashes.contains(&address.hash)
    }

    fn mark(&self, rules: &Rules, address: &Address) {
        let (generation, hashes) = &mut *self.marked.lock();
        if std::mem::replace(generation, rules.generation) != rules.generation
            || hashes.len() == REMEMBERED
        {
            hashes.clear();
        }
        hashes.insert(address.hash);
    }

    /// Call it while no write can reach a directory whose marker may go.
    pub(in crate::objects) fn forget(&self, address: &Address) {
        self.marked.lock().1.remove(&address.hash);
    }
}

pub(super) fn unlisted(path: &[u8]) -> Error {
    let path = path.escaped();
    Error::Unavailable(format!("the directory `{path}` has yet to be entered in its parent"))
}

/// An owner's word that the rules above a directory are changing, so that whoever implies it has to
/// let go of its claims. Any other failure only leaves the directory unlisted.
pub(in crate::objects) fn gives_way() -> Error {
    Error::Aborted("the rules of the directory are changing".into())
}

/// Makes that word a reason to try again.
pub(in crate::objects) fn try_again(error: Error) -> Error {
    if let Error::Aborted(why) = error { Error::Unavailable(why) } else { error }
}

impl Objects {
    pub(in crate::objects) async fn try_to_imply(
        &self,
        rules: &Rules,
        name: &Name,
    ) -> Result<(), Error> {
        let address = name.address();
        let write = Write::unrecorded(&address, Action::Imply { generation: rules.generation });
        let send = async |route| match route {
            Route::Here => self.owner.write(write).await,
            Route::To(peer) => peer.write(write).await,
        };
        let owner = self.router.tables.current().bucket_at(&address).owner;
        self.router.at_node(owner, send).await.map(drop)
    }

    /// Tries once to make sure that a directory has an entry for each that lies in it. Only their
    /// owners know of those that have none yet.
    pub(super) async fn check_listed(&self, path: &Bytes) -> Result<(), Error> {
        let table = self.router.tables.current();
        let checks = table.buckets.iter().map(async |bucket| {
            let ask = async |route| match route {
                Route::Here => self.owner.check_listed_at(&bucket.start, path.clone()).await,
                Route::To(peer) => peer.check_listed(&bucket.start, path.clone()).await,
            };
            self.router.at_node(bucket.owner, ask).await
        });
        try_join_all(Vec::from_iter(checks)).await.map(drop)
    }
}

impl Owner {
    /// Sees to the directories of addresses that the caller has claimed, and is about to write. It
    /// must neither have room in the buffer nor keep a bucket yet. It may fail with [`gives_way`].
    pub(in crate::objects) async fn imply_directories<'a>(
        &self,
        rules: &Rules,
        places: impl IntoIterator<Item = (&'a Served, &'a Address)>,
    ) -> Result<(), Error> {
        let mut hashes = HashSet::new();
        let is_wanted = |(bucket, address): &(&Served, &Address)| {
            (address.key.contains(&b'/') || Role::at(address) == Role::Marker)
                && !bucket.implied.is_marked(rules, address)
                && hashes.insert(address.hash)
        };
        let wanted = places.into_iter().filter(is_wanted);
        let work = Vec::from_iter(wanted.map(|(b, at)| Box::pin(self.imply_one(rules, b, at))));
        if work.is_empty() || sabotage::has_removed(Safeguard::Markers) {
            return Ok(());
        }
        stream::iter(work).buffer_unordered(LOOKUPS).try_collect().await
    }

    async fn imply_one(&self, rules: &Rules, bucket: &Served, at: &Address) -> Result<(), Error> {
        let marker = Role::Marker.of(Name::at(at).directory());
        let address = marker.address();
        let is_current = |record: Record| !rules.renames.is_stale(&marker.path, record.era);
        if marker.path.is_empty() {
            // The top level has neither.
        } else if !bucket.range.contains(&address) {
            // The directory is split. Any object in this part shows that the first has the marker.
            let part = bucket.range.start.rest_of_directory();
            let (mut first, _) = bucket.scan_records(Role::Object, part, 1, 0).await?;
            if !record::live(first.pop().map(|(_, row)| row))?.is_some_and(is_current) {
                self.buckets.errands()?.imply(rules, &marker).await?;
            }
        } else if !latest(&bucket.store, &rows::record_key(&address)).await?.is_some_and(is_current)
        {
            let is_listed = self.enter_in_parent(rules, &marker.path).await?;
            let (era, modified_at_ms) = (rules.generation, unix_ms());
            let rows = |version| {
                let record = Record { version, era, modified_at_ms, ..Record::default() };
                let own =
                    Row { key: rows::record_key(&address), value: Some(record.to_row_value()) };
                [own].into_iter().chain((!is_listed).then(|| rows::unlisted_row(&address, true)))
            };
            // The caller's own commit follows it in the log, so nobody need wait for this one.
            self.stage_rows(bucket, |version| rows(version).collect()).await?;
            bucket.implied.are_all_listed.fetch_and(is_listed, Ordering::Relaxed);
        }
        bucket.implied.mark(rules, at);
        Ok(())
    }

    async fn enter_in_parent(&self, rules: &Rules, path: &[u8]) -> Result<bool, Error> {
        let entry = Role::Entry.of(path);
        let enter = async { self.buckets.errands()?.imply(rules, &entry).await };
        match timeout(self.router.timing.lease / 2, enter).await {
            Ok(Err(word @ Error::Aborted(_))) => Err(word),
            result => Ok(matches!(result, Ok(Ok(())))),
        }
    }

    async fn stage_rows(
        &self,
        bucket: &Served,
        rows: impl Fn(u64) -> Vec<Row>,
    ) -> Result<(), Error> {
        let bytes = weight_bytes(&rows(u64::MAX));
        let room = self.buffer.reserve(Lane(bucket.store.id.0), bytes).await;
        let _kept = bucket.keep().await?;
        let _ = bucket.store.stage(room, |version| (rows(version), ()));
        Ok(())
    }

    /// Tries to enter a bucket's unlisted directories in their parents.
    pub(super) async fn list_unlisted(&self, bucket: &Arc<Served>) {
        if bucket.implied.are_all_listed.swap(true, Ordering::Relaxed) {
            return;
        }
        let pass = async {
            // A note may be staged, and not yet durable.
            bucket.store.publish(self.log.until_durable(self.log.barrier()).await);
            let markers = unlisted_markers(bucket).await?;
            let tries = Vec::from_iter(markers.iter().map(|marker| self.list_one(bucket, marker)));
            let done: Vec<_> = stream::iter(tries).buffer_unordered(LOOKUPS).try_collect().await?;
            Ok::<_, Error>(done.is_empty())
        };
        bucket.implied.are_all_listed.fetch_and(pass.await.unwrap_or(false), Ordering::Relaxed);
    }

    async fn list_one(&self, bucket: &Served, marker: &Address) -> Result<(), Error> {
        // It keeps the directory from being removed or renamed meanwhile.
        let _claim = self.buckets.claims.claim(vec![(Mode::Plain, marker.clone())], &[]).await;
        let (rules, path) = (self.buckets.rules(), Name::at(marker).path);
        let is_gone = latest::<Record>(&bucket.store, &rows::record_key(marker)).await?.is_none();
        if is_gone || self.enter_in_parent(&rules, &path).await? {
            self.stage_rows(bucket, |_| vec![rows::unlisted_row(marker, false)]).await?;
        }
        Ok(())
    }

    pub(crate) async fn check_listed_at(&self, at: &Address, path: Bytes) -> Result<(), Error> {
        self.check_listed(&self.buckets.serving(at).await?.0, &[path]).await
    }

    /// Refuses a change to some directories while any of a bucket's is unlisted below them.
    pub(super) async fn check_listed(&self, bucket: &Served, paths: &[Bytes]) -> Result<(), Error> {
        if paths.is_empty() {
            return Ok(());
        }
        if !self.has_all_markers() {
            return Err(Error::Unavailable(
                "the volume's directories are still being listed".into(),
            ));
        }
        let markers = unlisted_markers(bucket).await?;
        let is_cut_short = markers.len() == UNLISTED_ROWS;
        let mut hidden = markers.iter().map(|marker| Name::at(marker).path);
        let found = hidden.find(|own| is_cut_short || paths.iter().any(|p| own.starts_with(p)));
        found.map_or(Ok(()), |path| Err(unlisted(&path)))
    }

    pub(in crate::objects) fn has_all_markers(&self) -> bool {
        self.volume.marks_directories || self.buckets.rules().is_surveyed
    }
}

async fn unlisted_markers(bucket: &Served) -> Result<Vec<Address>, Error> {
    let scanned =
        bucket.store.scan(rows::all_of(Kind::Unlisted), UNLISTED_ROWS, usize::MAX).await?;
    Ok(scanned.rows.iter().map(|(key, _)| rows::address_in(key)).collect::<Result<_, _>>()?)
}
