//! How an owner gives a directory its marker when the [sequencer](atoll_engine::markers) cannot do
//! that alone.
//!
//! The writer waits briefly for the parent's owner, and does not need it. If that is down, the
//! directory is noted as *unlisted*, and its entry follows later.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use atoll_core::rows::{self, Kind};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_engine::markers::{SetListed, SetMarker};
use atoll_engine::rules::Rules;
use atoll_engine::{Mode, Scope};
use atoll_placement::{Address, Escape, Name, Role};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use crate::commit::{Hold, LOOKUPS, Submission};
use crate::owner::buckets::Buckets;
use crate::owner::served::Served;
use crate::record;

/// How many unlisted directories are read at once.
const UNLISTED_ROWS: usize = 256;

pub(crate) fn unlisted(path: &[u8]) -> Error {
    let path = path.escaped();
    Error::Unavailable(format!("the directory `{path}` has yet to be entered in its parent"))
}

/// Sees to the directories of addresses that the caller holds, and is about to write. It must
/// neither have room in the buffer nor pin a bucket yet. If the rules above one are changing, it
/// fails with `Aborted`. Any other failure of the parent's owner only leaves the directory
/// unlisted.
pub(crate) async fn imply_directories(
    buckets: &Buckets,
    rules: &Rules,
    addresses: &[Address],
) -> Result<(), Error> {
    let mut hashes = HashSet::new();
    let is_wanted = |at: &&Address| {
        (at.key.contains(&b'/') || Role::at(at) == Role::Marker) && hashes.insert(at.hash)
    };
    let work = addresses.iter().filter(is_wanted).map(|at| Box::pin(imply_one(buckets, rules, at)));
    let work = Vec::from_iter(work);
    if sabotage::has_removed(Safeguard::Markers) {
        return Ok(());
    }
    stream::iter(work).buffer_unordered(LOOKUPS).try_collect().await
}

async fn imply_one(buckets: &Buckets, rules: &Rules, at: &Address) -> Result<(), Error> {
    let (committer, bucket) = (&buckets.committer, buckets.taking_writes(at).await?);
    let submission = Submission::new(committer);
    if committer.sequencer().buckets.is_marked(bucket.store.key, rules.generation, at) {
        return Ok(());
    }
    let marker = Role::Marker.of(Name::at(at).directory());
    let address = &marker.address();
    let is_current = |record: Record| !rules.renames.is_stale(&marker.path, record.era);
    if marker.path.is_empty() {
        // The top level has neither.
    } else if !bucket.range.contains(address) {
        // The directory is split. Any object in this part shows that the first has the marker.
        let part = bucket.range.start.rest_of_directory();
        let (mut first, _) = bucket.scan_records(Role::Object, part, 1, 0).await?;
        if !record::live(first.pop().map(|(_, row)| row))?.is_some_and(is_current) {
            buckets.directory_requests.imply(rules, &marker).await?;
        }
    } else if !bucket.published(&rows::record_key(address)).await?.is_some_and(is_current) {
        let is_listed = enter_in_parent(buckets, rules, &marker.path).await?;
        // The caller's own commit follows it in the log, so nobody need wait for this one.
        submission
            .stage_unheld(&mut SetMarker { address, era: rules.generation, is_listed })
            .await?;
        bucket.are_all_listed.fetch_and(is_listed, Ordering::Relaxed);
    }
    committer.sequencer().buckets.note_marked(bucket.store.key, rules.generation, at);
    Ok(())
}

async fn enter_in_parent(buckets: &Buckets, rules: &Rules, path: &[u8]) -> Result<bool, Error> {
    let entry = Role::Entry.of(path);
    let enter = async { buckets.directory_requests.imply(rules, &entry).await };
    match timeout(buckets.router.timing.lease / 2, enter).await {
        Ok(Err(word @ Error::Aborted(_))) => Err(word),
        result => Ok(matches!(result, Ok(Ok(())))),
    }
}

/// Tries to enter a bucket's unlisted directories in their parents.
pub(crate) async fn list_unlisted(buckets: &Buckets, bucket: &Served) {
    if bucket.are_all_listed.swap(true, Ordering::Relaxed) {
        return;
    }
    let pass = async {
        // A note may be staged, and not yet durable.
        let staged = buckets.committer.sequencer().buckets.last_staged(bucket.store.key);
        buckets.committer.log.until_durable(staged.unwrap_or_default()).await;
        let markers = unlisted_markers(bucket).await?;
        let tries = Vec::from_iter(markers.iter().map(|marker| list_one(buckets, bucket, marker)));
        let done: Vec<_> = stream::iter(tries).buffer_unordered(LOOKUPS).try_collect().await?;
        Ok::<_, Error>(done.is_empty())
    };
    bucket.are_all_listed.fetch_and(pass.await.unwrap_or(false), Ordering::Relaxed);
}

async fn list_one(buckets: &Buckets, bucket: &Served, marker: &Address) -> Result<(), Error> {
    let submission = Submission::new(&buckets.committer);
    // It keeps the directory from being removed or renamed meanwhile.
    let _hold = Hold::for_reading(&buckets.committer, Scope::of(Mode::Plain, [marker])).await;
    let (rules, path) = (buckets.rules(), Name::at(marker).path);
    let is_gone = bucket.published::<Record>(&rows::record_key(marker)).await?.is_none();
    if is_gone || enter_in_parent(buckets, &rules, &path).await? {
        submission.stage_unheld(&mut SetListed(marker)).await?;
    }
    Ok(())
}

/// [`check_listed`] for the bucket of an address.
pub(crate) async fn check_listed_at(
    buckets: &Buckets,
    at: &Address,
    path: Bytes,
) -> Result<(), Error> {
    check_listed(buckets, &buckets.serving(at).await?.0, &[path]).await
}

/// Refuses a change to some directories while any of a bucket's is unlisted below them.
pub(crate) async fn check_listed(
    buckets: &Buckets,
    bucket: &Served,
    paths: &[Bytes],
) -> Result<(), Error> {
    if paths.is_empty() {
        return Ok(());
    }
    if !buckets.has_all_markers() {
        return Err(Error::Unavailable("the volume's directories are still being listed".into()));
    }
    let markers = unlisted_markers(bucket).await?;
    let is_cut_short = markers.len() == UNLISTED_ROWS;
    let mut hidden = markers.iter().map(|marker| Name::at(marker).path);
    let found = hidden.find(|own| is_cut_short || paths.iter().any(|p| own.starts_with(p)));
    found.map_or(Ok(()), |path| Err(unlisted(&path)))
}

async fn unlisted_markers(bucket: &Served) -> Result<Vec<Address>, Error> {
    let scanned =
        bucket.store.scan(rows::all_of(Kind::Unlisted), UNLISTED_ROWS, usize::MAX).await?;
    Ok(scanned.rows.iter().map(|(key, _)| rows::address_in(key)).collect::<Result<_, _>>()?)
}
