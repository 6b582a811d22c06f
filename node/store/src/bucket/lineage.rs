//! Makes a bucket's SlateDB from those that it was split or merged from, and deletes retired ones.
//!
//! Neither a split nor a merge copies data: the new database refers to its parents' files, and pins
//! them with a checkpoint until compaction has replaced them. Parents never change again, so
//! whoever owns the new bucket makes it, and can do so again after a crash.

use std::collections::HashSet;
use std::ops::Bound;

use atoll_core::rows::{self, Kind};
use atoll_placement::{AddressRange, BucketId, Table};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use slatedb::CloneSourceSpec;

use super::chains::{MANIFESTS, file_at};
use super::checked_store::CheckedStore;
use super::collection::{Collector, is_of_backup, is_passing};
use super::database::Databases;
use super::slate::{FOLDER, admin, explain_upkeep, path_of};
use super::steady_clock::SteadyClock;
use crate::{StorageError, Volume, pins};

/// How many manifests are read at once.
const SIDE_BY_SIDE: usize = 8;

/// Makes the database of `bucket`, with what `parents` hold in `range`, unless that is done.
pub(super) async fn make(
    Databases { volume, .. }: &Databases,
    bucket: BucketId,
    parents: &[BucketId],
    range: &AddressRange,
) -> Result<(), StorageError> {
    let mut sources = parents.iter().map(|parent| CloneSourceSpec::new(path_of(*parent)));
    let Some(first) = sources.next() else { return Ok(()) };
    let (path, range) = (path_of(bucket), range.clone());
    // A new store for each step, since one would not forget a manifest that is deleted below.
    let admin = || admin(&path, &CheckedStore::new(volume)).build();
    match admin().read_manifest(None).await.map_err(|error| explain_upkeep(&path, error))? {
        Some(manifest) if manifest.initialized() => return Ok(()),
        Some(unfinished) => {
            // SlateDB resumes only if this names every parent, and a union names none that has no
            // file of its own. A paused maker that finishes it after all does no harm.
            let is_named = |parent: &BucketId| {
                unfinished.external_dbs().iter().any(|db| db.path == path_of(*parent).as_ref())
            };
            if !parents.iter().all(is_named) {
                let file = file_at(&path.clone().join(MANIFESTS), unfinished.id());
                volume.delete(vec![file]).await?;
            }
        }
        None => {}
    }
    let in_range = move |segment: &[u8]| match segment.first() {
        Some(kind) => rows::bounds_of(*kind, &range),
        None => (Bound::Unbounded, Bound::Unbounded),
    };
    // Both parents of a merge have the same rules, and a union takes no row twice.
    let without_rules = (Bound::Unbounded, Bound::Excluded(rows::RULES_KEY.into()));
    let builder = sources
        .fold(admin().create_clone_builder_from_source(first), |builder, source| {
            builder.with_source(source.with_projection_range(without_rules.clone()))
        });
    // Buckets merge only once their transactions have ended, so they have no intent left. But the row
    // of `rows::no_change` lies among the intents, before every address. With it, the upper parent's
    // files would reach into the lower one's range, and SlateDB would refuse the union for good.
    let is_merge = parents.len() > 1;
    let is_kept = move |segment: &[u8]| !is_merge || segment != [Kind::Intent as u8];
    let made = builder.with_segment_filter(is_kept).with_segment_projection(in_range).build().await;
    made.map_err(|error| explain_upkeep(&path, error))
}

/// Deletes the retired buckets whose files no other needs. Returns 0 once there is no retired bucket
/// left to look at.
pub async fn collect_retired(volume: &Volume, table: &Table) -> Result<usize, StorageError> {
    let listing = volume.store().list_with_delimiter(Some(&Path::from(FOLDER))).await;
    let folders =
        listing.map_err(|error| StorageError::failed("list the buckets", &error))?.common_prefixes;
    let id_of = |folder: &Path| folder.filename()?.parse().ok().map(BucketId);
    if folders.is_empty() || pins::any(volume).await? {
        return Ok(folders.len().max(1));
    }
    let (needed, mut remaining) = (needed_parents(volume, table).await?, 0);
    for path in folders {
        if id_of(&path).is_some_and(|id| table.is_retired(id)) {
            let collected = match needed.contains(&path) {
                true => collect_garbage(volume, &path).await.map(|()| true),
                false => delete(volume, &path).await,
            };
            let had_files = collected.unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot collect a retired bucket");
                true
            });
            remaining += usize::from(had_files);
        }
    }
    Ok(remaining.max(needed.len()))
}

/// The folders in which the table's buckets have files, or had them when a read began.
///
/// A bucket only ever lets go of parents, so even a manifest that is out of date names all of them.
/// The parents' own manifests say the same, but there an old one would lack a child's checkpoint.
async fn needed_parents(volume: &Volume, table: &Table) -> Result<HashSet<Path>, StorageError> {
    let mut reads = Vec::new();
    for bucket in &table.buckets {
        // Until it is made, it needs what those need that it is made from.
        for id in bucket.made_from.iter().chain(bucket.created.then_some(&bucket.id)) {
            let collector = collector(volume, &path_of(*id));
            reads.push(async move { collector.manifest(None).await });
        }
    }
    let (mut manifests, mut needed) = (stream::iter(reads).buffered(SIDE_BY_SIDE), HashSet::new());
    while let Some(manifest) = manifests.try_next().await? {
        for parent in manifest.external_dbs() {
            if parent.final_checkpoint_id.is_some() || !parent.sst_ids.is_empty() {
                needed.insert(Path::from(parent.path.as_str()));
            }
        }
    }
    Ok(needed)
}

/// Returns whether there were files. If so, the next pass looks for any that the listing lacked.
async fn delete(volume: &Volume, path: &Path) -> Result<bool, StorageError> {
    let files: Vec<Path> = volume.files(path).try_collect().await?;
    let had_files = !files.is_empty();
    volume.delete(files).await.map(|()| had_files)
}

/// Deletes the dead files that a retired bucket's last owner has left. That takes one pass, which
/// removes the checkpoints that call for it.
async fn collect_garbage(volume: &Volume, path: &Path) -> Result<(), StorageError> {
    let collector = collector(volume, path);
    let manifest = collector.manifest(None).await?;
    let Some(first) = manifest.checkpoints().iter().find(|c| is_passing(c) || is_of_backup(c))
    else {
        return Ok(());
    };
    let files = collector.data_files().await?;
    // After a write, the manifest that is read is sure to have every child's checkpoint.
    collector.release(&manifest, |other| other.id == first.id || is_of_backup(other)).await?;
    let manifest = collector.manifest(None).await?;
    volume.delete(collector.unnamed(files, &manifest).await?).await?;
    collector.release(&manifest, is_passing).await?;
    collector.trim(&collector.manifest(None).await?).await
}

fn collector(volume: &Volume, path: &Path) -> Collector {
    Collector::new(volume, path, CheckedStore::new(volume), SteadyClock::new())
}
