//! The shared volume, as checksummed files and one atomic operation: create-if-absent.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::VolumeLocation;
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::VolumeInfo;
use atoll_placement::VolumeId;
use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode};
use prost::Message;

use crate::folder::{Disk, local_disk};
use crate::layout::{
    BACKUP_FILE, INFO_FILE, ONLY_REDIS, PROBE_FOLDER, TABLE_FOLDER, UNFINISHED_FILE, WRITERS_FILE,
};
use crate::local_disk::LocalDisk;
use crate::location::connect;
use crate::policy::{Policy, PolicyStore, insist};
use crate::s3::lists_in_order;
use crate::{StorageError, envelope, probe};

/// What may be at a place beside `volume` while another process sets it up.
const SET_UP_FILES: [&str; 2] = [PROBE_FOLDER, WRITERS_FILE];
/// How a file is looked for again that should be there, and that the volume says is not.
const SECOND_LOOKS: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(20)).with_max_times(4);

/// An open volume that has shown that it honours create-if-absent.
#[derive(Clone)]
pub struct Volume {
    /// All calls go through this, which applies a [`Policy`] to `bare`.
    store: Arc<dyn ObjectStore>,
    bare: Arc<dyn ObjectStore>,
    location: Option<Arc<VolumeLocation>>,
    /// Set if its files can be appended to.
    pub(crate) local_disk: Option<Arc<dyn LocalDisk>>,
    id: VolumeId,
    /// Whether each directory has had a marker from its first object on.
    pub marks_directories: bool,
    /// Whether each long key has a row that says so.
    pub indexes_long_keys: bool,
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
        Self::new(connect(location)?, Some(location), Policy::SERVING).start().await
    }

    /// Opens the volume with an id. It writes nothing to a place that has another, or none.
    pub async fn open_known(location: &VolumeLocation, id: &str) -> Result<Self, StorageError> {
        let (files, path) = (Self::files_at(location)?, Path::from(INFO_FILE));
        let info = files.read_expected(&path).await?.map(|info| decode::<VolumeInfo>(&path, info));
        if info.transpose()?.is_none_or(|info| VolumeId(info.id).to_string() != id) {
            return Err(StorageError::Unusable(format!(
                "{location} is not the volume {id}, which holds this cluster's data"
            )));
        }
        Self::open(location).await
    }

    /// Opens the volume that `store` holds, and sets it up if it is new.
    pub async fn over(store: Arc<dyn ObjectStore>) -> Result<Self, StorageError> {
        Self::new(store, None, Policy::SERVING).start().await
    }

    /// The same volume, with the means of appending to the files of the store that it is over.
    pub fn on_local_disk(self, disk: Arc<dyn LocalDisk>) -> Self {
        Self { local_disk: Some(disk), ..self }
    }

    /// The files at a place that need not be a volume. Nothing is probed or written.
    pub(crate) fn files_at(location: &VolumeLocation) -> Result<Self, StorageError> {
        Ok(Self::new(connect(location)?, Some(location), Policy::BATCH))
    }

    /// The same volume over connections and a queue of its own, for calls that no others may delay.
    pub fn apart(&self, policy: Policy) -> Result<Self, StorageError> {
        let location = self.location.as_deref();
        let bare = location.map_or_else(|| Ok(self.bare.clone()), connect)?;
        let Self { store, bare, .. } = Self::new(bare, location, policy);
        Ok(Self { store, bare, ..self.clone() })
    }

    fn new(bare: Arc<dyn ObjectStore>, location: Option<&VolumeLocation>, policy: Policy) -> Self {
        let in_order = matches!(location, Some(VolumeLocation::S3(s3)) if lists_in_order(s3));
        let local_disk = match location {
            Some(VolumeLocation::Folder(folder)) => {
                local_disk(folder).map(|own| Arc::new(own) as _)
            }
            _ => None,
        };
        Self {
            local_disk,
            store: Arc::new(PolicyStore::new(bare.clone(), in_order, policy)),
            bare,
            location: location.cloned().map(Arc::new),
            id: VolumeId(0),
            marks_directories: false,
            indexes_long_keys: false,
        }
    }

    async fn start(self) -> Result<Self, StorageError> {
        let path = Path::from(INFO_FILE);
        let info = match self.read(&path).await {
            Ok(Some(info)) => probe::at_start(&*self.store).await.map(|()| info)?,
            Ok(None) => self.set_up(&path).await?,
            Err(error) => return Err(error),
        };
        let VolumeInfo { id, marks_directories, indexes_long_keys } = decode(&path, info)?;
        Ok(Self { id: VolumeId(id), marks_directories, indexes_long_keys, ..self })
    }

    /// What its first file says of it.
    pub fn info(&self) -> VolumeInfo {
        VolumeInfo {
            id: self.id.0,
            marks_directories: self.marks_directories,
            indexes_long_keys: self.indexes_long_keys,
        }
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
        if !self.numbered(&TABLE_FOLDER.into()).await?.is_empty() {
            // Either another process has just set it up, or the file is lost.
            return self.read_required(path).await;
        }
        if let Some(file) = self.foreign_file().await? {
            // The file may be Atoll's after all, if another process has set the volume up meanwhile.
            return self.read_expected(path).await?.ok_or_else(|| {
                StorageError::Unusable(format!(
                    "it holds other files than Atoll's, such as `{file}`; a new volume needs an \
                     empty folder, sub-path or prefix"
                ))
            });
        }
        self.probe_first_use().await?;
        self.create_writers_file().await?;
        let marks_directories = !sabotage::has_removed(Safeguard::Markers);
        let info = VolumeInfo {
            id: rand::random(),
            marks_directories,
            indexes_long_keys: marks_directories,
        };
        let info = Bytes::from(info.encode_to_vec());
        Ok(match self.create(path, info.clone()).await? {
            Claim::Won => info,
            Claim::Lost(theirs) => theirs,
        })
    }

    /// Records that only Redis clients have written so far. Call it on a place that is to become a
    /// volume, before any process can open that.
    pub(crate) async fn create_writers_file(&self) -> Result<(), StorageError> {
        // A create that finds its own content writes it again. Without the random number, a slow
        // process that also sets the volume up could do that just after a node has recorded the
        // first gRPC write, and so erase that record.
        let content = format!("{ONLY_REDIS} {:016x}", rand::random::<u64>());
        self.create(&WRITERS_FILE.into(), content.into()).await.map(drop)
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
        probe::at_first_use(&*self.store).await
    }

    /// A file that keeps a place from counting as empty. What file systems make for themselves does
    /// not, such as `lost+found` and `.snapshot`, nor the empty object that is a folder in S3's console.
    pub(crate) async fn foreign_file(&self) -> Result<Option<Path>, StorageError> {
        let matters = |path: &Path| {
            let name = path.as_ref();
            let is_the_systems = matches!(name, "" | "lost+found") || name.starts_with('.');
            !is_the_systems && !SET_UP_FILES.contains(&name)
        };
        let (files, folders) = self.top().await?;
        if let Some(file) = files.into_iter().find(matters) {
            return Ok(Some(file));
        }
        for folder in folders.into_iter().filter(matters) {
            let mut files = self.files(&folder);
            while let Some(file) = files.try_next().await? {
                if file != folder {
                    return Ok(Some(file));
                }
            }
        }
        Ok(None)
    }

    /// The file system that it is on, unless it is in S3.
    pub(crate) async fn disk(&self) -> Option<io::Result<Disk>> {
        let VolumeLocation::Folder(folder) = self.location.as_deref()? else { return None };
        Some(Disk::of(folder.clone()).await)
    }

    /// The size of all its files, which takes a listing of them all.
    pub(crate) async fn stored_bytes(&self) -> Result<u64, StorageError> {
        let (mut bytes, (_, folders)) = (0, self.top().await?);
        for folder in folders.iter().filter(|folder| folder.as_ref() != "lost+found") {
            let sum =
                self.store.list(Some(folder)).try_fold(0, |sum, file| future::ok(sum + file.size));
            bytes += sum.await.map_err(|error| StorageError::failed("list its files", &error))?;
        }
        Ok(bytes)
    }

    /// Creates a file unless it exists. After an error, call it again with the same content.
    pub(crate) async fn create(&self, path: &Path, content: Bytes) -> Result<Claim, StorageError> {
        match self.put(path, content.clone(), PutMode::Create).await {
            Ok(()) => Ok(Claim::Won),
            // The file may be our own from an earlier try. Or there is none: S3 gives this
            // answer to a write that merely overlapped another.
            Err(error @ Error::AlreadyExists { .. }) => match self.read_expected(path).await? {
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
    pub async fn write(&self, path: &Path, content: Bytes) -> Result<(), StorageError> {
        let written = self.put(path, content, PutMode::Overwrite).await;
        written.map_err(|error| StorageError::failed(format_args!("write {path}"), &error))
    }

    async fn put(&self, path: &Path, content: Bytes, mode: PutMode) -> Result<(), Error> {
        self.store.put_opts(path, envelope::wrap(path, content), mode.into()).await.map(drop)
    }

    /// The content of a file, checked against its checksum, unless the volume says there is none.
    pub async fn read(&self, path: &Path) -> Result<Option<Bytes>, StorageError> {
        self.read_bare(path).await?.map(|file| envelope::unwrap(path, file)).transpose()
    }

    /// The bytes of a file as they are stored.
    pub(crate) async fn read_bare(&self, path: &Path) -> Result<Option<Bytes>, StorageError> {
        match async { self.store.get(path).await?.bytes().await }.await {
            Ok(file) => Ok(Some(file)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(StorageError::failed(format_args!("read {path}"), &error)),
        }
    }

    /// Whether the volume says that a file is there.
    pub async fn has(&self, path: &Path) -> Result<bool, StorageError> {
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
    pub fn files(&self, folder: &Path) -> BoxStream<'static, Result<Path, StorageError>> {
        let action = format!("list {folder}");
        let files = self.store.list(Some(folder)).map_ok(|file| file.location);
        files.map_err(move |error| StorageError::failed(&action, &error)).boxed()
    }

    /// Reads a file whose absence is damage.
    pub async fn read_required(&self, path: &Path) -> Result<Bytes, StorageError> {
        let content = insist(|| self.read(path), |content| matches!(content, Ok(None))).await?;
        content.ok_or_else(|| StorageError::missing(path))
    }

    /// Reads a file that should be there, and so does not take the first `NotFound` for the truth.
    /// It gives up soon, so its caller must not conclude that the file is lost.
    async fn read_expected(&self, path: &Path) -> Result<Option<Bytes>, StorageError> {
        let look = || async { self.read(path).await.map_err(Some)?.ok_or(None) };
        match look.retry(SECOND_LOOKS).when(Option::is_none).await {
            Ok(content) => Ok(Some(content)),
            Err(error) => error.map_or(Ok(None), Err),
        }
    }

    /// The numbers of the numbered files in a folder, in no order.
    pub(crate) async fn numbered(&self, folder: &Path) -> Result<Vec<u64>, StorageError> {
        let number = async |file: Path| Ok(file.filename().and_then(|n| n.parse::<u64>().ok()));
        self.files(folder).try_filter_map(number).try_collect().await
    }

    /// Deletes files. Those that are gone already are no error.
    pub async fn delete(&self, paths: Vec<Path>) -> Result<(), StorageError> {
        let deleted = self.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        let all = deleted.try_for_each(|_| future::ok(())).await;
        all.map_err(|error| StorageError::failed("delete a file", &error))
    }

    pub(crate) fn store(&self) -> Arc<dyn ObjectStore> {
        self.store.clone()
    }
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

    #[tokio::test]
    async fn a_new_volume_is_refused_among_a_users_files() {
        let open_beside = async |file: &str| {
            let folder = tempfile::tempdir().unwrap();
            let file = folder.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, "theirs").unwrap();
            let opened = Volume::open(&VolumeLocation::Folder(folder.path().into())).await;
            opened.map(drop).map_err(|error| (error, folder.path().read_dir().unwrap().count()))
        };
        for file in ["logs/app.log", "blobs/a/b", "notes.txt"] {
            let (refusal, entries) = open_beside(file).await.unwrap_err();
            assert!(refusal.to_string().contains(file) && entries == 1, "{refusal}");
        }
        for file in ["lost+found/1", ".snapshot/hourly/a"] {
            open_beside(file).await.unwrap();
        }
    }
}
