//! Files that grow by appends, which only a file system on this machine offers.
//!
//! A process that appends must learn at once when another has begun to seal its log. All processes
//! on a local file system share one kernel, which cannot be wrong about whether a file exists. A
//! network file system or an object store can.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

/// To sync bytes that make a file longer, the file system must also write its journal, which takes
/// about twice as long. So a short append puts up to this many zeros after itself, for the next ones
/// to overwrite.
const MAX_ZEROS: usize = 512 << 10;
/// Writing zeros ahead of a longer append would cost more than it saves.
const SHORT_APPEND_BYTES: usize = 32 << 10;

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
    /// the signal file existed after the sync. Zeros may follow the appended bytes. After an error any part of the bytes may be in the
    /// file, so it must not be appended to again.
    async fn append(self: Arc<Self>, bytes: Bytes, head: Bytes) -> io::Result<bool>;
}

/// A volume's folder on a local file system.
pub(crate) struct LocalFolder(pub(crate) PathBuf);

struct OpenFile {
    file: File,
    signal: PathBuf,
    /// Where its content ends, and where the zeros after that do.
    ends: Mutex<(usize, usize)>,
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
            let file = File::create_new(&path)?;
            file.write_all_at(&head, 0)?;
            file.sync_all()?;
            File::open(path.parent().unwrap_or(&path))?.sync_all()?;
            Ok(Arc::new(OpenFile { file, signal, ends: Mutex::new((head.len(), head.len())) })
                as Arc<dyn GrowingFile>)
        };
        spawn_blocking(create).await?
    }
}

#[async_trait]
impl GrowingFile for OpenFile {
    async fn append(self: Arc<Self>, bytes: Bytes, head: Bytes) -> io::Result<bool> {
        let append = move || {
            let (end, zeros_end) = &mut *self.ends.lock();
            self.file.write_all_at(&bytes, *end as u64)?;
            *end += bytes.len();
            if *end > *zeros_end && bytes.len() < SHORT_APPEND_BYTES {
                // They grow with the file, so that a quiet log writes few.
                let zeros = vec![0; MAX_ZEROS.min(*end * 3)];
                self.file.write_all_at(&zeros, *end as u64)?;
                *zeros_end = *end + zeros.len();
            }
            self.file.sync_data()?;
            self.file.write_all_at(&head, 0)?;
            fs::exists(&self.signal)
        };
        spawn_blocking(append).await?
    }
}
