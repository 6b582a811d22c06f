//! The time limit on a server that says nothing.

use std::io;
use std::time::Duration;

/// Gives one step of connecting a time limit.
pub(crate) async fn within<T>(
    patience: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(patience, step).await.map_err(|_| no_answer(patience))?
}

pub(super) fn no_answer(patience: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("it has been silent for {patience:?}"))
}
