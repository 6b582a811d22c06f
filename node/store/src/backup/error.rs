//! Why a backup, a restore or a check has failed.

use crate::StorageError;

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

/// Names the place that an error is from. A [`StorageError`] would call it "the volume", which is
/// wrong for a backup.
pub(super) fn at(place: &impl ToString) -> impl Fn(StorageError) -> BackupError {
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
