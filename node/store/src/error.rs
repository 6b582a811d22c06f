//! What can go wrong with a volume.

use std::io;

use atoll_runtime::Error;

use crate::layout::FORMAT;

/// A failure of the volume, or of what is on it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StorageError {
    /// A call failed. It may work later, and it may have taken effect.
    #[error("the volume failed to {action}: {cause}")]
    Unavailable {
        /// What was tried, such as "write logs/1".
        action: String,
        /// What the volume said.
        cause: String,
        /// Whether it is out of space.
        is_full: bool,
    },
    /// Stored bytes are not the ones that were written.
    #[error("the volume is damaged: {path}: {problem}; restore it from a copy")]
    Damaged {
        /// Where, within the volume.
        path: String,
        /// What is wrong there.
        problem: String,
    },
    /// A later release wrote this.
    #[error(
        "{path} on the volume has format {found}, and this release reads formats up to {FORMAT}; \
         run a newer atoll"
    )]
    NewerFormat {
        /// Where, within the volume.
        path: String,
        /// Its format version.
        found: u16,
    },
    /// Atoll cannot run on this volume as it is set up.
    #[error("the volume is unusable: {0}")]
    Unusable(String),
}

impl StorageError {
    /// A call has failed. `action` completes "the volume failed to".
    pub fn failed(action: impl ToString, error: &(dyn std::error::Error + 'static)) -> Self {
        let kind = io_cause(error).map(io::Error::kind);
        let is_full =
            matches!(kind, Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded));
        Self::Unavailable { action: action.to_string(), cause: atoll_api::describe(error), is_full }
    }

    /// A file is not as it was written.
    pub fn damaged(path: impl ToString, problem: impl ToString) -> Self {
        Self::Damaged { path: path.to_string(), problem: problem.to_string() }
    }

    /// A file that must be there is not.
    pub fn missing(path: impl ToString) -> Self {
        Self::damaged(path, "the file is missing")
    }

    /// Whether trying again can help without anyone repairing the volume.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable { .. })
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        match error.is_transient() {
            true => Self::Unavailable(error.to_string()),
            false => Self::Damaged(error.to_string()),
        }
    }
}

/// The failed system call behind an error, if there is one.
pub(super) fn io_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a io::Error> {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.filter_map(|cause| cause.downcast_ref()).last()
}
