//! Makes the work of an owner depend on the lease that its log gives it.

use std::sync::Arc;

use atoll_runtime::Error;
use atoll_runtime::lease::Timing;
use atoll_store::log::Log;
use tokio::time::timeout;

/// Fails calls, and ends waits, once this node's lease has lapsed.
pub(crate) struct LeaseCheck {
    pub(super) log: Arc<Log>,
    pub(super) timing: Timing,
}

impl LeaseCheck {
    pub(crate) fn check(&self) -> Result<(), Error> {
        if !self.log.lease.is_valid() {
            let cause =
                self.log.problem.get().unwrap_or_else(|| "an append to its log is overdue".into());
            return Err(Error::Unavailable(format!("the key's owner has lost its lease: {cause}")));
        }
        Ok(())
    }

    /// Waits for something that waits for the log. If that is stuck, the caller should hear why.
    pub(crate) async fn while_leased<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        loop {
            match timeout(self.timing.lease, &mut work).await {
                Ok(result) => return Ok(result),
                Err(_) => self.check()?,
            }
        }
    }

    /// Runs work in a task of its own, so that a caller who goes away cannot leave it half done.
    pub(crate) async fn see_through<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        self.while_leased(tokio::spawn(work)).await?.map_err(|_| Error::stopping())?
    }
}
