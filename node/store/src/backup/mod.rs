//! What `atoll backup`, `atoll restore` and `atoll check` do. `docs/storage.md` gives the format.
//!
//! A backup is read through the nodes, so it needs no access to the volume. The other two work on
//! the files, and need no node.

mod check;
mod restore;
mod take;
mod target;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use atoll_core::Malformed;
use atoll_core::blobs::Blob;
use atoll_core::rows::{self, Kind};
use atoll_core::stored::{Backup, BackupRows};
use object_store::path::Path;

pub use self::check::{Findings, check};
pub use self::restore::restore;
pub use self::take::{CONNECTIONS, Source, take};
use crate::numbered::numbered_path;
use crate::volume::{BACKUP_FILE, INFO_FILE, decode};
use crate::{StorageError, Volume};

/// How many files are read or written at once.
const FILES_IN_FLIGHT: usize = 32;

/// Why a backup, a restore or a check has failed.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    /// The files at a place cannot be read or written.
    #[error("{place}: {cause}")]
    Files {
        /// The folder or the S3 path.
        place: String,
        /// What went wrong there.
        cause: String,
    },
    /// The cluster has refused, or has not answered.
    #[error("{0}")]
    Cluster(String),
    /// The caller has asked it to stop.
    #[error("stopped; what was written has been removed")]
    Stopped,
}

/// What a backup holds, or how much of it has been copied.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// The instant that it shows.
    pub taken_at: SystemTime,
    /// Links to objects count too.
    pub objects: u64,
    /// Of rows and of large values.
    pub bytes: u64,
}

impl Summary {
    fn new(taken_at_ms: u64) -> Self {
        Self { taken_at: UNIX_EPOCH + Duration::from_millis(taken_at_ms), objects: 0, bytes: 0 }
    }

    /// Counts rows, and returns their large values.
    fn add(&mut self, page: &BackupRows) -> Result<Vec<Blob>, Malformed> {
        let mut blobs = Vec::new();
        for row in &page.rows {
            let value = row.value.as_ref().ok_or(Malformed("row"))?;
            self.objects += u64::from(row.key.first() == Some(&(Kind::Object as u8)));
            self.bytes += (row.key.len() + value.len()) as u64;
            blobs.extend(rows::blob_in(&row.key, value)?);
        }
        self.bytes += blobs.iter().map(|blob| blob.size).sum::<u64>();
        Ok(blobs)
    }
}

/// Names the place that an error is from. A backup is no volume, as the error would call it.
fn at(place: &impl ToString) -> impl Fn(StorageError) -> BackupError {
    move |error| {
        let cause = match error {
            StorageError::Unavailable { action, cause, .. } => format!("cannot {action}: {cause}"),
            StorageError::Damaged { path, problem } => format!("{path} is damaged: {problem}"),
            StorageError::Unusable(cause) => cause,
            newer @ StorageError::NewerFormat { .. } => newer.to_string(),
        };
        let place = place.to_string();
        let cause = cause.strip_prefix(&format!("{place}: ")).unwrap_or(&cause).into();
        BackupError::Files { place, cause }
    }
}

fn rows_path(bucket: usize, file: u64) -> Path {
    numbered_path(&format!("rows/{bucket}").into(), file)
}

/// Unset if the files are no backup.
async fn read_backup(files: &Volume) -> Result<Option<Backup>, StorageError> {
    let path = BACKUP_FILE.into();
    match files.read(&path).await? {
        // It is written last, so the backup is whole even if its mark as unfinished has stayed.
        Some(content) => decode(&path, content).map(Some),
        None if files.has(&INFO_FILE.into()).await? => Ok(None),
        None => files.check_finished().await.map(|()| None),
    }
}

/// Reads a file of rows, counts them, and also returns their large values.
async fn read_rows(
    files: &Volume,
    path: &Path,
    summary: &mut Summary,
) -> Result<(BackupRows, Vec<Blob>), StorageError> {
    let rows = decode(path, files.read_required(path).await?)?;
    let blobs = summary.add(&rows).map_err(|error| StorageError::damaged(path, error))?;
    Ok((rows, blobs))
}
