//! A volume in a folder, which may be on NFS, may lack hard links, and can fill.

use std::path::{Path as FilePath, PathBuf};
use std::{fmt, fs, io};

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use nix::errno::Errno;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use tokio::task::spawn_blocking;

use crate::error::io_cause;
use crate::local_disk::LocalFolder;

/// Larger files than this leave the last of the disk alone, but for the log's.
const SMALL_FILE_BYTES: usize = 64 << 10;
/// With fewer free inodes than this, a file system counts as full.
const SPARE_FILES: u64 = 1024;

/// The file system that holds a folder.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Disk {
    pub(crate) size_bytes: u64,
    pub(crate) free_bytes: u64,
    pub(crate) lacks_inodes: bool,
}

impl Disk {
    // The fields' types differ between systems.
    #[allow(clippy::useless_conversion)]
    pub(super) async fn of(folder: PathBuf) -> io::Result<Self> {
        let disk = spawn_blocking(move || nix::sys::statvfs::statvfs(&folder)).await??;
        let block_bytes = u64::from(disk.fragment_size());
        Ok(Self {
            size_bytes: u64::from(disk.blocks()).saturating_mul(block_bytes),
            free_bytes: u64::from(disk.blocks_available()).saturating_mul(block_bytes),
            // A file system with no such limit reports none.
            lacks_inodes: u64::from(disk.files()) > 2 * SPARE_FILES
                && u64::from(disk.files_available()) < SPARE_FILES,
        })
    }

    /// What is kept for heartbeats, deletes, seals and tables, whatever else is being written.
    pub(crate) fn floor_bytes(self) -> u64 {
        (self.size_bytes / 16).min(64 << 20)
    }
}

#[derive(Clone, Debug)]
pub(super) struct FolderStore {
    root: PathBuf,
    files: LocalFileSystem,
}

impl FolderStore {
    /// Makes the folder if it is missing.
    pub(super) fn open(folder: &FilePath) -> Result<Self, String> {
        if folder.is_file() {
            return Err("it is a file, and not a folder".into());
        }
        let root = fs::create_dir_all(folder).and_then(|()| folder.canonicalize());
        let root = root.map_err(|error| error.to_string())?;
        check_mount(&root, &read_mounts())?;
        let files = LocalFileSystem::new_with_prefix(&root).map_err(|e| atoll_api::describe(&e))?;
        Ok(Self { root, files: files.with_fsync(true) })
    }

    /// Makes an NFS client forget which files it believes absent. It checks a folder with the
    /// server whenever that is opened, and drops what it has cached if the folder has changed.
    async fn revalidate(&self, path: Option<&Path>) -> Result<()> {
        let mut folder = self.root.clone();
        let parts = Vec::from_iter(
            path.into_iter().flat_map(Path::parts).map(|part| PathBuf::from(part.as_ref())),
        );
        let open_each = move || {
            for part in parts {
                // The call that follows reports a folder that cannot be opened.
                let _ = fs::File::open(&folder);
                folder.push(part);
            }
        };
        Ok(spawn_blocking(open_each).await?)
    }

    async fn check_floor(&self, bytes: usize) -> Result<()> {
        let failed = |error: io::Error| Error::Generic { store: "folder", source: error.into() };
        let disk = Disk::of(self.root.clone()).await.map_err(failed)?;
        // Some network file systems report no size at all.
        match disk.size_bytes > 0 && disk.free_bytes < disk.floor_bytes() + bytes as u64 {
            true => Err(failed(Errno::ENOSPC.into())),
            false => Ok(()),
        }
    }
}

/// The kinds of file system that only one machine can mount.
const LOCAL_KINDS: [&str; 7] = ["btrfs", "ext3", "ext4", "f2fs", "tmpfs", "xfs", "zfs"];

/// Only Linux has this file.
fn read_mounts() -> String {
    String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap_or_default()).into()
}

/// The place, the kind and the options of the mount that holds a folder.
fn mount_of<'a>(root: &FilePath, mounts: &'a str) -> Option<(String, &'a str, &'a str)> {
    let mounts = mounts.lines().filter_map(|line| match Vec::from_iter(line.split(' '))[..] {
        [_, place, kind, options, ..] => Some((place.replace("\\040", " "), kind, options)),
        _ => None,
    });
    mounts.filter(|(place, ..)| root.starts_with(place)).max_by_key(|mount| mount.0.len())
}

/// The means of appending to files in a folder, if that is on a local file system.
pub(super) fn local_disk(folder: &FilePath) -> Option<LocalFolder> {
    let root = folder.canonicalize().ok()?;
    is_local(&root, &read_mounts()).then_some(LocalFolder(root))
}

fn is_local(root: &FilePath, mounts: &str) -> bool {
    mount_of(root, mounts).is_some_and(|(_, kind, _)| LOCAL_KINDS.contains(&kind))
}

/// Refuses an NFS mount on which opening a folder does not check it with the server.
fn check_mount(root: &FilePath, mounts: &str) -> Result<(), String> {
    match mount_of(root, mounts) {
        Some((place, "nfs" | "nfs4", options)) if options.split(',').any(|o| o == "nocto") => {
            Err(format!(
                "{place} is mounted with `nocto`, so NFS may hide other machines' files; mount it \
                 with `cto`"
            ))
        }
        _ => Ok(()),
    }
}

/// Create-if-absent is a `link`, which SMB shares, FAT and most FUSE mounts refuse.
fn name_hard_links(error: Error) -> Error {
    match io_cause(&error).and_then(io::Error::raw_os_error).map(Errno::from_raw) {
        Some(errno @ (Errno::EPERM | Errno::EOPNOTSUPP | Errno::ENOSYS)) => {
            let cause = errno.desc();
            let message = format!("Atoll needs a file system that makes hard links ({cause})");
            Error::NotSupported { source: message.into() }
        }
        _ => error,
    }
}

impl fmt::Display for FolderStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

#[async_trait]
impl ObjectStore for FolderStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let bytes = payload.content_length();
        if bytes > SMALL_FILE_BYTES && !path.prefix_matches(&super::log::FOLDER.into()) {
            self.check_floor(bytes).await?;
        }
        let links = options.mode == PutMode::Create;
        let result = self.files.put_opts(path, payload, options).await;
        result.map_err(|error| if links { name_hard_links(error) } else { error })
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        match self.files.get_opts(path, options.clone()).await {
            Err(Error::NotFound { .. }) => self.revalidate(Some(path)).await?,
            result => return result,
        }
        self.files.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        let open = async move {
            store.revalidate(prefix.as_ref()).await.map(|()| store.files.list(prefix.as_ref()))
        };
        stream::once(open.boxed()).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.revalidate(prefix).await?;
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nfs_is_taken_with_its_usual_options_and_refused_with_nocto() {
        let mounts = "/dev/a / ext4 rw 0 0\n\
            efs:/ /efs nfs4 rw,vers=4.1,hard,noresvport 0 0\n\
            nas:/ /my\\040share nfs rw,vers=3,nocto 0 0\n\
            /dev/b /my\\040share/local xfs rw 0 0\n";
        for folder in ["/data", "/efs/atoll", "/my share/local/atoll", "/my shared"] {
            assert_eq!(check_mount(folder.as_ref(), mounts), Ok(()));
        }
        let refusal = check_mount("/my share/atoll".as_ref(), mounts).unwrap_err();
        assert!(refusal.contains("mount it with `cto`"), "{refusal}");
    }

    #[test]
    fn only_a_file_system_that_is_known_to_be_local_counts_as_such() {
        let mounts = "/dev/a / ext4 rw 0 0\nefs:/ /efs nfs4 rw 0 0\nx /new newfs rw 0 0\n";
        let are_local =
            ["/data", "/efs/a", "/new/a"].map(|folder| is_local(folder.as_ref(), mounts));
        assert_eq!(are_local, [true, false, false]);
    }

    #[test]
    fn a_refused_link_is_named() {
        let message = |errno: Errno| {
            let source = io::Error::from(errno).into();
            name_hard_links(Error::Generic { store: "test", source }).to_string()
        };
        assert!(message(Errno::EOPNOTSUPP).contains("hard links"));
        assert!(!message(Errno::EIO).contains("hard links"));
    }
}
