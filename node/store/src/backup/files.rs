//! The files of a backup: where they lie, and how they are read.

use atoll_core::blobs::Blob;
use atoll_core::stored::{Backup, BackupRows};
use object_store::path::Path;

use super::summary::Summary;
use crate::layout::{BACKUP_FILE, INFO_FILE};
use crate::numbered::numbered_path;
use crate::volume::decode;
use crate::{StorageError, Volume};

/// How many files are read or written at once.
pub(super) const FILES_IN_FLIGHT: usize = 32;

pub(super) fn rows_path(bucket: usize, file: u64) -> Path {
    numbered_path(&format!("rows/{bucket}").into(), file)
}

/// Unset if the files are no backup.
pub(super) async fn read_backup(files: &Volume) -> Result<Option<Backup>, StorageError> {
    let path = BACKUP_FILE.into();
    match files.read(&path).await? {
        // It is written last, so the backup is whole even if its mark as unfinished has stayed.
        Some(content) => decode(&path, content).map(Some),
        None if files.has(&INFO_FILE.into()).await? => Ok(None),
        None => files.check_finished().await.map(|()| None),
    }
}

/// Reads a file of rows, counts them, and also returns their large values.
pub(super) async fn read_rows(
    files: &Volume,
    path: &Path,
    summary: &mut Summary,
) -> Result<(BackupRows, Vec<Blob>), StorageError> {
    let rows = decode(path, files.read_required(path).await?)?;
    let blobs = summary.add(&rows).map_err(|error| StorageError::damaged(path, error))?;
    Ok((rows, blobs))
}
