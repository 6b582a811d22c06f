//! The work on directories that an owner needs other owners for.
//!
//! That work takes transactions, and a transaction's owner may ask for more of it in turn. A
//! channel carries the requests up to the code that drives transactions, so that an owner need not
//! know it.

use std::sync::Arc;

use atoll_engine::rules::Rules;
use atoll_placement::{Address, Listing, Name};
use atoll_runtime::Error;
use tokio::sync::{mpsc, oneshot};

/// The receiver only starts a task for each request, so the queue is never long. A caller that
/// finds it full waits.
const QUEUED_REQUESTS: usize = 1024;

/// Where the result goes. Once this is closed, nobody wants the work any more.
pub(crate) type Outlet<T> = oneshot::Sender<Result<T, Error>>;

pub(crate) enum DirectoryRequest {
    MoveName {
        rules: Arc<Rules>,
        name: Name,
        outlet: Outlet<()>,
    },
    MoveWindow {
        rules: Arc<Rules>,
        listing: Listing,
        start: Address,
        outlet: Outlet<Option<Address>>,
    },
    Imply {
        generation: u64,
        name: Name,
        outlet: Outlet<()>,
    },
}

/// Dropping the future of a request cancels its work.
pub(crate) struct DirectoryRequests(mpsc::Sender<DirectoryRequest>);

impl DirectoryRequests {
    pub(crate) fn channel() -> (Self, mpsc::Receiver<DirectoryRequest>) {
        let (sender, receiver) = mpsc::channel(QUEUED_REQUESTS);
        (Self(sender), receiver)
    }

    /// Carries out what renames have yet to do with a name.
    pub(crate) async fn move_name(&self, rules: &Arc<Rules>, name: &Name) -> Result<(), Error> {
        self.ask(|outlet| DirectoryRequest::MoveName {
            rules: rules.clone(),
            name: name.clone(),
            outlet,
        })
        .await
    }

    /// Carries out what renames have yet to do with a part of one directory, from `start` on.
    /// Returns where the rest begins.
    pub(crate) async fn move_window(
        &self,
        rules: &Arc<Rules>,
        listing: &Listing,
        start: &Address,
    ) -> Result<Option<Address>, Error> {
        self.ask(|outlet| DirectoryRequest::MoveWindow {
            rules: rules.clone(),
            listing: listing.clone(),
            start: start.clone(),
            outlet,
        })
        .await
    }

    /// Tries once to have an entry or a marker made, unless it is there.
    pub(crate) async fn imply(&self, rules: &Rules, name: &Name) -> Result<(), Error> {
        let generation = rules.generation;
        self.ask(|outlet| DirectoryRequest::Imply { generation, name: name.clone(), outlet }).await
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(Outlet<T>) -> DirectoryRequest,
    ) -> Result<T, Error> {
        let (outlet, result) = oneshot::channel();
        self.0.send(request(outlet)).await.map_err(|_| Error::stopping())?;
        result.await.map_err(|_| Error::stopping())?
    }
}
