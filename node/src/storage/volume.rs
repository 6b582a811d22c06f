//! The shared volume, as checksummed files and one atomic operation: create-if-absent.

use std::sync::Arc;

use atoll_api::internal::VolumeInfo;
use atoll_placement::VolumeId;
use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode};
use prost::Message;

use super::{StorageError, VolumeLocation, envelope, tables};
use crate::sabotage::{self, Safeguard};

pub(crate) const INFO_FILE: &str = "volume";
/// It is there while a backup or a restore is being written.
pub(crate) const UNFINISHED_FILE: &str = "unfinished";
/// It completes a backup.
pub(crate) const BACKUP_FILE: &str = "backup";
/// How many writers race for one file when a volume is first used. Later starts send just one,
/// since some servers take seconds to settle a race.
const PROBE_RACERS: u8 = 8;
/// A server that lets several win does not do so every time.
const FIRST_USE_PROBES: usize = 8;

/// An open volume that has shown that it honours create-if-absent.
#[derive(Clone)]
pub struct Volume {
    store: Arc<dyn ObjectStore>,
    id: VolumeId,
    /// Whether each directory has had a marker from its first object on.
    pub(crate) marks_directories: bool,
}

/// How a create-if-absent ended.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Won,
    /// Another writer was first, with this content.
    Lost(Bytes),
}

impl Volume {
    /// Opens the volume at `location`, and sets it up if it is new.
    pub async fn open(location: &VolumeLocation) -> Result<Self, StorageError> {
        Self::over(location.connect()?).await
    }

    /// Opens the volume that `store` holds, and sets it up if it is new.
    pub async fn over(store: Arc<dyn ObjectStore>) -> Result<Self, StorageError> {
        let volume = Self { store, id: VolumeId(rand::random()), marks_directories: false };
        let path = Path::from(INFO_FILE);
        let info = match volume.read(&path).await? {
            Some(info) => {
                volume.probe(1).await?;
                info
            }
            None => volume.set_up(&path).await?,
        };
        let VolumeInfo { id, marks_directories } = decode(&path, info)?;
        Ok(Self { id: VolumeId(id), marks_directories, ..volume })
    }

    /// The files at a place that need not be a volume. Nothing is probed or written.
    pub(crate) fn files_at(location: &VolumeLocation) -> Result<Self, StorageError> {
        Ok(Self { store: location.connect()?, id: VolumeId(0), marks_directories: false })
    }

    pub(crate) fn info(&self) -> VolumeInfo {
        VolumeInfo { id: self.id.0, marks_directories: self.marks_directories }
    }

    /// The id that was drawn when the volume was set up.
    pub fn id(&self) -> VolumeId {
        self.id
    }

    async fn set_up(&self, path: &Path) -> Result<Bytes, StorageError> {
        self.check_finished().await?;
        if self.has(&BACKUP_FILE.into()).await? {
            let advice = "it holds a backup; make a volume of that with `atoll restore`";
            return Err(StorageError::Unusable(advice.into()));
        }
        if !self.numbered(&tables::FOLDER.into()).await?.is_empty() {
            // Either another process has just set it up, or the file is lost.
            return self.read_required(path).await;
        }
        self.probe_first_use().await?;
        let marks_directories = !sabotage::has_removed(Safeguard::Markers);
        let info = Bytes::from(VolumeInfo { id: self.id.0, marks_directories }.encode_to_vec());
        Ok(match self.create(path, info.clone()).await? {
            Claim::Won => info,
            Claim::Lost(theirs) => theirs,
        })
    }

    pub(crate) async fn check_finished(&self) -> Result<(), StorageError> {
        let advice = "a backup or a restore to it has not finished; if that has ended, empty it";
        match self.has(&UNFINISHED_FILE.into()).await? {
            true => Err(StorageError::Unusable(advice.into())),
            false => Ok(()),
        }
    }

    /// Checks a place that is to become a volume.
    pub(crate) async fn probe_first_use(&self) -> Result<(), StorageError> {
        try_join_all((0..FIRST_USE_PROBES).map(|_| self.probe(PROBE_RACERS))).await.map(drop)
    }

    /// Races writers for one file, and then tries once more. It also finds a volume that is full or read-only.
    async fn probe(&self, racers: u8) -> Result<(), StorageError> {
        let path = Path::from(format!("probes/{:016x}", rand::random::<u64>()));
        let race = |racer: u8| self.put(&path, vec![racer].into(), PutMode::Create);
        let mut results = join_all((0..racers).map(race)).await;
        results.push(race(racers).await);
        let cleaned = self.delete(vec![path.clone()]).await;

        let mut winners = 0;
        for result in results {
            match result {
                Ok(()) => winners += 1,
                Err(Error::AlreadyExists { .. }) => {}
                Err(error) => return Err(StorageError::failed("write a file", &error)),
            }
        }
        if winners > 1 {
            return Err(StorageError::Unusable(format!(
                "{winners} writers each created the same file; Atoll needs a volume that honours \
                 create-if-absent (If-None-Match on S3)"
            )));
        }
        cleaned
    }

    /// Creates a file unless it exists. After an error, call it again with the same content.
    pub(crate) async fn create(&self, path: &Path, content: Bytes) -> Result<Claim, StorageError> {
        match self.put(path, content.clone(), PutMode::Create).await {
            Ok(()) => Ok(Claim::Won),
            // The file may be our own from an earlier try. Or there is none: S3 gives this
            // answer to a write that merely overlapped another.
            Err(error @ Error::AlreadyExists { .. }) => match self.read(path).await? {
                // That try may have failed before it synced, so write it again.
                Some(found) if found == content => {
                    self.write(path, content).await.map(|()| Claim::Won)
                }
                Some(found) => Ok(Claim::Lost(found)),
                None => Err(StorageError::failed(format_args!("write {path}"), &error)),
            },
            Err(error) => Err(StorageError::failed(format_args!("write {path}"), &error)),
        }
    }

    /// Writes a file whose content no other writer disputes.
    pub(crate) async fn write(&self, path: &Path, content: Bytes) -> Result<(), StorageError> {
        let written = self.put(path, content, PutMode::Overwrite).await;
        written.map_err(|error| StorageError::failed(format_args!("write {path}"), &error))
    }

    async fn put(&self, path: &Path, content: Bytes, mode: PutMode) -> Result<(), Error> {
        self.store.put_opts(path, envelope::wrap(path, content), mode.into()).await.map(drop)
    }

    pub(crate) async fn read(&self, path: &Path) -> Result<Option<Bytes>, StorageError> {
        match async { self.store.get(path).await?.bytes().await }.await {
            Ok(file) => envelope::unwrap(path, file).map(Some),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(StorageError::failed(format_args!("read {path}"), &error)),
        }
    }

    pub(crate) async fn has(&self, path: &Path) -> Result<bool, StorageError> {
        match self.store.head(path).await {
            Ok(_) => Ok(true),
            Err(Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(StorageError::failed(format_args!("look for {path}"), &error)),
        }
    }

    /// The names of the files and the folders at the top.
    pub(crate) async fn top(&self) -> Result<(Vec<Path>, Vec<Path>), StorageError> {
        let top = self.store.list_with_delimiter(None).await;
        let top = top.map_err(|error| StorageError::failed("list its files", &error))?;
        Ok((top.objects.into_iter().map(|file| file.location).collect(), top.common_prefixes))
    }

    /// All files below a folder, in no order.
    pub(crate) fn files(&self, folder: &Path) -> BoxStream<'static, Result<Path, StorageError>> {
        let action = format!("list {folder}");
        let files = self.store.list(Some(folder)).map_ok(|file| file.location);
        files.map_err(move |error| StorageError::failed(&action, &error)).boxed()
    }

    /// Reads a file whose absence is damage.
    pub(crate) async fn read_required(&self, path: &Path) -> Result<Bytes, StorageError> {
        self.read(path).await?.ok_or_else(|| StorageError::missing(path))
    }

    /// The numbers of the numbered files in a folder, in no order.
    pub(crate) async fn numbered(&self, folder: &Path) -> Result<Vec<u64>, StorageError> {
        let number = async |file: Path| Ok(file.filename().and_then(|n| n.parse::<u64>().ok()));
        self.files(folder).try_filter_map(number).try_collect().await
    }

    /// Deletes files. Those that are gone already are no error.
    pub(crate) async fn delete(&self, paths: Vec<Path>) -> Result<(), StorageError> {
        let mut results = self.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = results.next().await {
            match result {
                Ok(_) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(StorageError::failed("delete a file", &error)),
            }
        }
        Ok(())
    }

    pub(super) fn store(&self) -> Arc<dyn ObjectStore> {
        self.store.clone()
    }
}

/// The path of a numbered file. The padding makes names sort as their numbers do.
pub(crate) fn numbered_path(folder: &Path, number: u64) -> Path {
    folder.clone().join(format!("{number:020}"))
}

pub(crate) fn decode<M: Message + Default>(path: &Path, content: Bytes) -> Result<M, StorageError> {
    M::decode(content).map_err(|error| StorageError::damaged(path, error))
}

#[cfg(test)]
impl Volume {
    pub(crate) async fn in_memory() -> Self {
        Self::over(Arc::new(object_store::memory::InMemory::new())).await.unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_retried_create_wins_and_a_rival_one_loses() {
        let (volume, path) = (Volume::in_memory().await, Path::from("slot"));
        assert_eq!(volume.create(&path, "mine".into()).await.unwrap(), Claim::Won);
        assert_eq!(volume.create(&path, "mine".into()).await.unwrap(), Claim::Won);
        assert_eq!(volume.create(&path, "yours".into()).await.unwrap(), Claim::Lost("mine".into()));
    }

    #[tokio::test]
    async fn a_folder_syncs_and_keeps_its_id() {
        let folder = tempfile::tempdir().unwrap();
        let location = VolumeLocation::Folder(folder.path().join("new"));
        let (first, second) = tokio::join!(Volume::open(&location), Volume::open(&location));
        let first = first.unwrap();
        assert_eq!(first.id(), second.unwrap().id());
        assert!(format!("{:?}", first.store).contains("fsync: true"));
    }
}
