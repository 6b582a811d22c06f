//! Turns the place that a user names into an object store.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use object_store::ObjectStore;

use super::folder::FolderStore;
use super::{S3Location, StorageError};

/// Where a volume is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VolumeLocation {
    /// A folder, which is made if it is missing.
    Folder(PathBuf),
    /// A path in an S3 bucket.
    S3(S3Location),
}

impl fmt::Display for VolumeLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3(s3) => write!(f, "s3://{}/{}", s3.bucket, s3.prefix),
        }
    }
}

impl VolumeLocation {
    /// Refuses a folder that is not there, for a caller that must not make one.
    pub(crate) fn existing(&self) -> Result<&Self, StorageError> {
        match self {
            Self::Folder(folder) if !folder.is_dir() => {
                Err(StorageError::Unusable(format!("there is no folder {self}")))
            }
            _ => Ok(self),
        }
    }

    pub(super) fn connect(&self) -> Result<Arc<dyn ObjectStore>, StorageError> {
        let store: Result<Arc<dyn ObjectStore>, String> = match self {
            Self::Folder(folder) => FolderStore::open(folder).map(|store| Arc::new(store) as _),
            Self::S3(s3) => s3.connect().map(|store| Arc::new(store) as _),
        };
        store.map_err(|cause| StorageError::Unusable(format!("{self}: {cause}")))
    }
}
