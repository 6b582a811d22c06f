//! Finds the newest of SlateDB's numbered files, whatever a listing says.
//!
//! SlateDB keeps a bucket's manifests, and its records of compactions, each as a chain of numbered
//! files. It finds the newest by listing, and creates the next with create-if-absent. That call
//! corrects an answer that was merely old. But it also succeeds where a file has been collected,
//! and a writer would then go on from an old state, on a branch that nobody else reads.
//!
//! So each chain has a *floor*, which is raised before any file below it is deleted. Files below
//! the floor are never taken for the newest, and a write there counts as failed. A write that
//! succeeds thus proves that its writer had read the newest file.
//!
//! A former owner that was paused can write an old floor over a newer one. The file that it names
//! is gone by then, so a floor counts only while its file, or a later one that was seen, exists.

use std::collections::HashMap;

use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStoreExt, PutMode};
use parking_lot::Mutex;

use crate::{StorageError, Volume, envelope};

/// The folders of a bucket's two chains, which are also the extensions of their files.
pub(super) const MANIFESTS: &str = "manifest";
pub(super) const COMPACTIONS: &str = "compactions";
pub(super) const FLOOR_EXTENSION: &str = "floor";

/// The chains of a volume, as one user of them has seen them.
pub(super) struct Chains {
    volume: Volume,
    /// By folder. SlateDB panics or forgets files if a chain goes back.
    highest_seen: Mutex<HashMap<Path, u64>>,
    /// By folder: the file that was the newest at first, or the latest floor since. While it exists,
    /// nobody has collected the files after it.
    anchors: Mutex<HashMap<Path, u64>>,
}

pub(super) fn is_chain(folder: &Path) -> bool {
    matches!(folder.filename(), Some(MANIFESTS | COMPACTIONS))
}

/// The folder and the number of a file, if it is part of a chain.
pub(super) fn place_of(file: &Path) -> Option<(Path, u64)> {
    let (folder, name) = file.as_ref().rsplit_once('/')?;
    let (folder, number) = (Path::from(folder), name.split_once('.')?.0.parse().ok()?);
    is_chain(&folder).then_some((folder, number))
}

pub(super) fn file_at(folder: &Path, number: u64) -> Path {
    format!("{folder}/{number:020}.{}", folder.filename().unwrap_or_default()).into()
}

fn floor_path(folder: &Path) -> Path {
    format!("{folder}.{FLOOR_EXTENSION}").into()
}

fn denied(path: &Path) -> StorageError {
    let cause = std::io::Error::other("it says that there is no such file, but there was");
    StorageError::failed(format_args!("read {path}"), &cause)
}

impl Chains {
    pub(super) fn new(volume: Volume) -> Self {
        Self { volume, highest_seen: Mutex::default(), anchors: Mutex::default() }
    }

    /// Notes that a file has been read or written.
    pub(super) fn note(&self, folder: Path, number: u64) {
        let mut highest_seen = self.highest_seen.lock();
        let highest = highest_seen.entry(folder).or_default();
        *highest = number.max(*highest);
    }

    pub(super) fn highest_seen(&self, folder: &Path) -> Option<u64> {
        self.highest_seen.lock().get(folder).copied()
    }

    /// The newest file that can be found. It is never older than one that has been noted.
    pub(super) async fn newest(&self, folder: &Path) -> Result<Option<ObjectMeta>, StorageError> {
        let seen = self.highest_seen(folder);
        let highest_listed = async {
            match seen {
                Some(_) => Ok(None),
                None => Ok::<_, StorageError>(self.listed(folder).await?.into_iter().max()),
            }
        };
        let (floor, listed) = tokio::try_join!(self.floor(folder), highest_listed)?;
        let mut number = seen.max(floor).max(listed).unwrap_or(1).max(1);
        let (first, mut next) =
            tokio::try_join!(self.find(folder, number), self.find(folder, number + 1))?;
        let has_only_floor = seen.is_none() && floor > Some(0) && listed <= floor;
        if has_only_floor && first.is_none() && next.is_some() {
            // What follows a floor that has gone back is the write of a former owner.
            return Err(denied(&file_at(folder, number)));
        }
        let mut newest = first;
        // The numbers from the floor on have no gaps, so the search can take growing steps.
        let mut step = 1;
        while next.is_some() || step > 1 {
            match next {
                Some(found) => (newest, number, step) = (Some(found), number + step, step * 2),
                None => step = 1,
            }
            next = self.find(folder, number + step).await?;
        }
        match newest {
            None if seen.or(listed).is_some() => Err(denied(&file_at(folder, number))),
            None => Ok(None),
            Some(newest) => {
                self.anchors.lock().entry(folder.clone()).or_insert(number);
                Ok(Some(newest))
            }
        }
    }

    /// Whether a file that has just been written is part of the chain, and not on a branch of its own.
    pub(super) async fn continues_with(
        &self,
        folder: &Path,
        number: u64,
    ) -> Result<bool, StorageError> {
        let exists = async |at| Ok(at == 0 || self.find(folder, at).await?.is_some());
        let anchor = self.anchors.lock().get(folder).copied().unwrap_or(0);
        let (floor, has_anchor) = tokio::try_join!(self.proven_floor(folder), exists(anchor))?;
        if number < floor || (has_anchor && floor <= anchor) {
            return Ok(number >= floor);
        }
        // A trim may have come between the two calls.
        let floor = self.proven_floor(folder).await?;
        if number >= floor && (floor <= anchor || !exists(floor).await?) {
            return Err(denied(&file_at(folder, floor.max(anchor))));
        }
        Ok(number >= floor)
    }

    /// The floor, for a decision that rests on it. The file's absence is not taken on trust.
    pub(super) async fn proven_floor(&self, folder: &Path) -> Result<u64, StorageError> {
        if let Some(floor) = self.floor(folder).await? {
            return Ok(floor);
        }
        let (path, store) = (floor_path(folder), self.volume.store());
        let content = envelope::wrap(&path, Bytes::from_static(&[0; 8]));
        // `Volume::create` would write again over a file like ours, which may have risen by then.
        match store.put_opts(&path, content, PutMode::Create.into()).await {
            Ok(_) => Ok(0),
            Err(Error::AlreadyExists { .. }) => {
                self.floor(folder).await?.ok_or_else(|| denied(&path))
            }
            Err(error) => Err(StorageError::failed(format_args!("write {path}"), &error)),
        }
    }

    /// Deletes the files below `floor`, which must be the number of one that exists.
    pub(super) async fn trim(&self, folder: &Path, floor: u64) -> Result<(), StorageError> {
        let (before, mut old) = tokio::try_join!(self.proven_floor(folder), self.listed(folder))?;
        old.retain(|number| *number < floor);
        self.anchors.lock().entry(folder.clone()).and_modify(|at| *at = floor.max(*at));
        if before < floor && !old.is_empty() {
            self.volume.write(&floor_path(folder), floor.to_be_bytes().to_vec().into()).await?;
        }
        self.volume.delete(old.into_iter().map(|number| file_at(folder, number)).collect()).await
    }

    async fn floor(&self, folder: &Path) -> Result<Option<u64>, StorageError> {
        let path = floor_path(folder);
        let parse = |mut content: Bytes| {
            content.try_get_u64().map_err(|error| StorageError::damaged(&path, error))
        };
        self.volume.read(&path).await?.map(parse).transpose()
    }

    async fn listed(&self, folder: &Path) -> Result<Vec<u64>, StorageError> {
        let files: Vec<Path> = self.volume.files(folder).try_collect().await?;
        Ok(files.iter().filter_map(place_of).map(|(_, number)| number).collect())
    }

    async fn find(&self, folder: &Path, number: u64) -> Result<Option<ObjectMeta>, StorageError> {
        let path = file_at(folder, number);
        match self.volume.store().head(&path).await {
            Ok(file) => Ok(Some(file)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(StorageError::failed(format_args!("look for {path}"), &error)),
        }
    }
}
