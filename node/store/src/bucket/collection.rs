//! Tells which of a bucket's files nothing needs, and deletes them.
//!
//! SlateDB's own collector goes by the age of files. That frees nothing for minutes, never frees
//! the last files of an idle bucket, and takes files from under a read that lasts longer. Here a
//! file goes once no manifest that counts can name it, and the reads that could use it have ended.
//! No clock has a say in that, and a listing only proposes files.

use std::collections::HashSet;
use std::sync::Arc;

use futures::TryStreamExt;
use object_store::path::Path;
use parking_lot::Mutex;
use slatedb::admin::Admin;
use slatedb::config::GarbageCollectorOptions;
use slatedb::manifest::VersionedManifest;
use slatedb::{Checkpoint, PathResolver};
use slatedb_common::clock::SystemClock;
use tokio::sync::watch;

use super::chains::{COMPACTIONS, MANIFESTS};
use super::checked_store::{CheckedStore, is_data};
use super::slate::{admin, explain_upkeep};
use super::steady_clock::SteadyClock;
use crate::{StorageError, Volume};

/// The name of a backup's checkpoint. It has no end, and counts while any backup has a pin.
pub(super) const BACKUP: &str = "backup";

pub(super) fn is_of_backup(checkpoint: &Checkpoint) -> bool {
    checkpoint.name.as_deref() == Some(BACKUP)
}

/// Such a one is a compactor's, or was a step in making a bucket from this one. It keeps no file.
pub(super) fn is_passing(checkpoint: &Checkpoint) -> bool {
    checkpoint.expire_time.is_some()
}

/// Whether [`Collector::tidy`] has work.
pub(super) fn is_untidy(manifest: &VersionedManifest) -> bool {
    let mut parents = manifest.external_dbs().iter();
    manifest.checkpoints().iter().any(is_passing)
        || parents.any(|parent| parent.sst_ids.is_empty() && parent.final_checkpoint_id.is_some())
}

/// The reads of a bucket that are under way. Each keeps to the files that it began with.
#[derive(Default)]
pub(super) struct Reads {
    /// A read is a receiver of the generation in which it began. The last one is the current.
    generations: Mutex<Vec<watch::Sender<()>>>,
}

/// A read lasts until this is dropped.
pub(super) type Read = watch::Receiver<()>;

impl Reads {
    pub(super) fn begin(&self) -> Read {
        let mut generations = self.generations.lock();
        generations.last().map(watch::Sender::subscribe).unwrap_or_else(|| {
            let (first, read) = watch::channel(());
            generations.push(first);
            read
        })
    }

    /// Resolves once the reads that began before this call have ended.
    pub(super) fn until_ended(&self) -> impl Future<Output = ()> + use<> {
        let mut generations = self.generations.lock();
        generations.retain(|generation| !generation.is_closed());
        let earlier = generations.clone();
        generations.push(watch::Sender::new(()));
        async move {
            for generation in earlier {
                generation.closed().await;
            }
        }
    }
}

pub(super) struct Collector {
    pub(super) volume: Volume,
    path: Path,
    store: Arc<CheckedStore>,
    clock: Arc<SteadyClock>,
    admin: Admin,
}

impl Collector {
    pub(super) fn new(
        volume: &Volume,
        path: &Path,
        store: Arc<CheckedStore>,
        clock: Arc<SteadyClock>,
    ) -> Self {
        let admin = admin(path, &store).with_system_clock(clock.clone()).build();
        Self { volume: volume.clone(), path: path.clone(), store, clock, admin }
    }

    /// The manifest with an id, or else the newest that can be found. It should exist.
    pub(super) async fn manifest(
        &self,
        id: Option<u64>,
    ) -> Result<VersionedManifest, StorageError> {
        let found = self.admin.read_manifest(id).await.map_err(|error| self.explain(error))?;
        found.ok_or_else(|| {
            let cause = std::io::Error::other("it shows none");
            StorageError::failed(format_args!("read a manifest of {}", self.path), &cause)
        })
    }

    pub(super) async fn data_files(&self) -> Result<HashSet<Path>, StorageError> {
        let files = self.volume.files(&self.path.clone().join("compacted"));
        files.try_filter(|file| std::future::ready(is_data(file))).try_collect().await
    }

    /// Those of `files` that neither a manifest nor its lasting checkpoints name. The caller must
    /// know that no later manifest can add one of them.
    pub(super) async fn unnamed(
        &self,
        mut files: HashSet<Path>,
        manifest: &VersionedManifest,
    ) -> Result<Vec<Path>, StorageError> {
        let mut keep = |manifest: &VersionedManifest| {
            let paths = PathResolver::new(self.path.clone(), manifest);
            for file in manifest.all_sst_views() {
                files.remove(&paths.sst_path(&file.sst.id));
            }
        };
        keep(manifest);
        for checkpoint in manifest.checkpoints() {
            if !is_passing(checkpoint) {
                keep(&self.manifest(Some(checkpoint.manifest_id)).await?);
            }
        }
        Ok(files.into_iter().collect())
    }

    /// Removes those of a manifest's checkpoints that are `chosen`. Each takes a write.
    pub(super) async fn release(
        &self,
        manifest: &VersionedManifest,
        chosen: impl Fn(&Checkpoint) -> bool,
    ) -> Result<(), StorageError> {
        for checkpoint in manifest.checkpoints() {
            if chosen(checkpoint) {
                self.admin.delete_checkpoint(checkpoint.id).await.map_err(|e| self.explain(e))?;
            }
        }
        Ok(())
    }

    /// Removes a manifest's passing checkpoints, and lets go of the parents whose files are all
    /// replaced. No read may be left that began with an earlier manifest.
    pub(super) async fn tidy(&self, manifest: &VersionedManifest) -> Result<(), StorageError> {
        if !is_untidy(manifest) {
            return Ok(());
        }
        // SlateDB removes the expired ones in one write. Others come from a clock that is ahead.
        let now = self.clock.now();
        self.release(manifest, |passing| passing.expire_time.is_some_and(|end| end > now)).await?;
        let only_parents = GarbageCollectorOptions {
            manifest_options: None,
            wal_options: None,
            wal_fence_options: None,
            compacted_options: None,
            compactions_options: None,
            object_store_max_retries: Some(0),
            ..GarbageCollectorOptions::default()
        };
        self.admin.run_gc_once(only_parents).await.map_err(|error| self.explain(error))
    }

    /// Deletes the manifests before this one and its checkpoints, and old records of compactions.
    pub(super) async fn trim(&self, manifest: &VersionedManifest) -> Result<(), StorageError> {
        let chains = &self.store.chains;
        let [manifests, compactions] = [MANIFESTS, COMPACTIONS].map(|f| self.path.clone().join(f));
        let kept = manifest.checkpoints().iter().map(|checkpoint| checkpoint.manifest_id);
        let floor = kept.fold(manifest.id(), u64::min);
        chains.trim(&manifests, floor).await?;
        match chains.highest_seen(&compactions) {
            Some(floor) => chains.trim(&compactions, floor).await,
            None => Ok(()),
        }
    }

    fn explain(&self, error: slatedb::Error) -> StorageError {
        explain_upkeep(&self.path, error)
    }
}
