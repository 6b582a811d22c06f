//! What is wrong with the files of credentials.

use std::path::PathBuf;

/// The files that cannot be used, each with its cause. It never quotes a file.
#[derive(Debug, Default, thiserror::Error)]
#[error("{}", .0.join("; "))]
pub struct CredentialsError(pub(super) Vec<String>);

impl CredentialsError {
    pub(super) fn new(path: impl Into<PathBuf>, cause: impl std::fmt::Display) -> Self {
        Self(vec![format!("cannot use {}: {cause}", path.into().display())])
    }

    /// Adds the files of another error, so that one bad file does not hide the next.
    pub(super) fn note<T>(&mut self, result: Result<T, Self>) -> Option<T> {
        result.map_err(|other| self.0.extend(other.0)).ok()
    }

    pub(super) fn into_result(self) -> Result<(), Self> {
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }
}
