//! Makes a bucket's SlateDB from those that it was split or merged from, and deletes retired ones.
//!
//! Neither a split nor a merge copies data: the new database refers to its parents' files, and pins
//! them with a checkpoint until compaction has replaced them. Parents never change again, so
//! whoever owns the new bucket makes it, and can do so again after a crash.

use std::ops::Bound;
use std::sync::Arc;

use atoll_placement::{AddressRange, BucketId, Table};
use object_store::ObjectStore;
use object_store::path::Path;
use slatedb::CloneSourceSpec;

use super::checked_store::CheckedStore;
use super::compaction::collection_options;
use super::database::{Databases, FOLDER, admin, explain, path_of};
use crate::storage::{StorageError, Volume, pins, rows};

/// Makes the database of `bucket`, with what `parents` hold in `range`, unless that is done.
pub(super) async fn make(
    Databases { store, volume, .. }: &Databases,
    bucket: BucketId,
    parents: &[BucketId],
    range: &AddressRange,
) -> Result<(), StorageError> {
    let mut sources = parents.iter().map(|parent| CloneSourceSpec::new(path_of(*parent)));
    let Some(first) = sources.next() else { return Ok(()) };
    let (path, range) = (path_of(bucket), range.clone());
    let admin = admin(&path, store).build();
    match admin.read_manifest(None).await.map_err(|error| explain(&path, error))? {
        Some(manifest) if manifest.initialized() => return Ok(()),
        Some(unfinished) => {
            // SlateDB resumes only if this names every parent, and a union names none that has no
            // file of its own. A paused maker that finishes it after all does no harm.
            let is_named = |parent: &BucketId| {
                unfinished.external_dbs().iter().any(|db| db.path == path_of(*parent).as_ref())
            };
            if !parents.iter().all(is_named) {
                let file = format!("{path}/manifest/{:020}.manifest", unfinished.id());
                volume.delete(vec![file.into()]).await?;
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
    let builder = sources.fold(admin.create_clone_builder_from_source(first), |builder, source| {
        builder.with_source(source.with_projection_range(without_rules.clone()))
    });
    // SlateDB calls it bad data when another maker, or an earlier try, was first.
    builder.with_segment_projection(in_range).build().await.map_err(|error| {
        CheckedStore::verdict_in(&error)
            .unwrap_or_else(|| StorageError::failed(format_args!("make {path}"), &error))
    })
}

/// Deletes the retired buckets whose files no other needs. Returns how many remain.
pub(crate) async fn collect_retired(volume: &Volume, table: &Table) -> Result<usize, StorageError> {
    let store: Arc<dyn ObjectStore> = Arc::new(CheckedStore(volume.store()));
    let listing = store.list_with_delimiter(Some(&Path::from(FOLDER))).await;
    let folders =
        listing.map_err(|error| StorageError::failed("list the buckets", &error))?.common_prefixes;
    let ids = folders.iter().filter_map(|folder| folder.filename()?.parse().ok().map(BucketId));
    let mut retired = Vec::from_iter(ids.filter(|id| table.is_retired(*id)));
    // The youngest first, since deleting one lets go of its parents.
    retired.sort_by(|a, b| b.cmp(a));
    if retired.is_empty() || pins::any(volume).await? {
        return Ok(retired.len());
    }

    let mut remaining = 0;
    for path in retired.into_iter().map(path_of) {
        let admin = admin(&path, &store).build();
        let collect = async {
            if let Some(manifest) = admin.read_manifest(None).await?
                && manifest.checkpoints().iter().any(|pin| pin.expire_time.is_none())
            {
                // A checkpoint with an end was a reader's or a maker's. The files that only it
                // kept can go.
                if manifest.checkpoints().iter().any(|pin| pin.expire_time.is_some()) {
                    admin.run_gc_once(collection_options()).await?;
                }
                remaining += 1;
                return Ok(());
            }
            admin.delete_db(true).await.map(drop)
        };
        if let Err(error) = collect.await {
            tracing::warn!(error = %explain(&path, error), "cannot collect a retired bucket");
            remaining += 1;
        }
    }
    Ok(remaining)
}
