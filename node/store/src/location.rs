//! Turns the place that a user names into an object store.

use std::sync::Arc;

use atoll_api::VolumeLocation;
use object_store::ObjectStore;

use crate::folder::FolderStore;
use crate::{StorageError, s3};

/// Refuses a folder that is not there, for a caller that must not make one.
pub(crate) fn existing(location: &VolumeLocation) -> Result<&VolumeLocation, StorageError> {
    match location {
        VolumeLocation::Folder(folder) if !folder.is_dir() => {
            Err(StorageError::Unusable(format!("there is no folder {location}")))
        }
        _ => Ok(location),
    }
}

pub(super) fn connect(location: &VolumeLocation) -> Result<Arc<dyn ObjectStore>, StorageError> {
    let store: Result<Arc<dyn ObjectStore>, String> = match location {
        VolumeLocation::Folder(folder) => {
            FolderStore::open(folder).map(|store| Arc::new(store) as _)
        }
        VolumeLocation::S3(bucket) => s3::connect(bucket).map(|store| Arc::new(store) as _),
    };
    store.map_err(|cause| StorageError::Unusable(format!("{location}: {cause}")))
}
