//! Keeps Redis's `FLUSHALL` from deleting what gRPC clients have written, unless that is allowed.

use std::sync::Arc;

use atoll_runtime::Error;
use atoll_store::writers::Writers;

use crate::router::Router;

/// Notes on the volume that gRPC has written, and refuses a purge once it has.
pub(crate) struct PurgeGuard {
    pub(super) router: Arc<Router>,
    pub(super) writers: Writers,
}

impl PurgeGuard {
    /// Call it before a gRPC client stores anything, so that no purge deletes that unasked.
    pub(crate) async fn note_grpc_write(&self) -> Result<(), Error> {
        if self.writers.has_noted_grpc() {
            return Ok(());
        }
        let note = async |()| Ok(self.writers.note_grpc().await?);
        Box::pin(self.router.keep_trying(|_| (), note)).await
    }

    /// Fails unless a purge is allowed.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        self.writers.may_flush().await?.then_some(()).ok_or_else(|| {
            Error::Invalid(
                "gRPC or the CLI has written to this volume, or may have, and a flush would delete \
                 those objects too; to allow that, set allowFlush, or start the nodes with \
                 --allow-flush"
                    .into(),
            )
        })
    }
}
