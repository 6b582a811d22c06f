//! Files that grow by appends, which only a file system on this machine offers.
//!
//! A process that appends must learn at once when another has begun to seal its log. All processes
//! on a local file system share one kernel, which cannot be wrong about whether a file exists. A
//! network file system or an object store can.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::path::Path;
use tokio::task::spawn_blocking;

/// A volume's means of appending to a file.
#[async_trait]
pub trait LocalDisk: Send + Sync {
    /// Creates a file with its `head`, durably. Each append to it will look for the file `signal`.
    async fn create(
        &self,
        path: &Path,
        head: Bytes,
        signal: &Path,
    ) -> io::Result<Arc<dyn GrowingFile>>;
}

/// A file that is open for appending.
#[async_trait]
pub trait GrowingFile: Send + Sync {
    /// Appends, syncs, and then overwrites the file's head, which it does not sync. Returns whether
    /// the signal file existed after the sync. After an error any part of the bytes may be in the
    /// file, so it must not be appended to again.
    async fn append(self: Arc<Self>, bytes: Bytes, head: Bytes) -> io::Result<bool>;
}

/// A volume's folder on a local file system.
pub(crate) struct LocalFolder(pub(crate) PathBuf);

struct OpenFile {
    file: File,
    signal: PathBuf,
}

#[async_trait]
impl LocalDisk for LocalFolder {
    async fn create(
        &self,
        path: &Path,
        head: Bytes,
        signal: &Path,
    ) -> io::Result<Arc<dyn GrowingFile>> {
        let (path, signal) = (self.0.join(path.as_ref()), self.0.join(signal.as_ref()));
        let create = move || {
            let mut file = File::create_new(&path)?;
            file.write_all(&head)?;
            file.sync_all()?;
            File::open(path.parent().unwrap_or(&path))?.sync_all()?;
            Ok(Arc::new(OpenFile { file, signal }) as Arc<dyn GrowingFile>)
        };
        spawn_blocking(create).await?
    }
}

#[async_trait]
impl GrowingFile for OpenFile {
    async fn append(self: Arc<Self>, bytes: Bytes, head: Bytes) -> io::Result<bool> {
        let append = move || {
            (&self.file).write_all(&bytes)?;
            self.file.sync_data()?;
            self.file.write_all_at(&head, 0)?;
            fs::exists(&self.signal)
        };
        spawn_blocking(append).await?
    }
}
