//! Does the work on directories that this node's owner asks for.

use std::sync::Arc;

use atoll_runtime::Error;
use tokio::sync::{Mutex, mpsc};

use super::mover::Mover;
use crate::objects::dispatcher::Dispatcher;
use crate::owner::{DirectoryRequest, Outlet};

pub(crate) struct RequestServer {
    pub(in crate::objects) requests: Mutex<mpsc::Receiver<DirectoryRequest>>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) mover: Arc<Mover>,
}

impl RequestServer {
    /// Never returns, since it keeps the owner that sends the requests alive itself.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut requests = self.requests.lock().await;
        while let Some(request) = requests.recv().await {
            // The work for one request can wait for a later request, so none may queue behind
            // another.
            tokio::spawn(self.clone().serve(request));
        }
    }

    async fn serve(self: Arc<Self>, request: DirectoryRequest) {
        match request {
            DirectoryRequest::MoveName { rules, name, outlet } => {
                while_wanted(outlet, self.mover.move_name(&rules, &name)).await
            }
            DirectoryRequest::MoveWindow { rules, listing, start, outlet } => {
                while_wanted(outlet, self.mover.move_window(&rules, &listing, &start)).await
            }
            DirectoryRequest::Imply { generation, name, outlet } => {
                while_wanted(outlet, self.dispatcher.try_to_imply(generation, &name)).await
            }
        }
    }
}

/// Sends the result of some work, or drops the work if its caller stops waiting.
async fn while_wanted<T>(mut outlet: Outlet<T>, work: impl Future<Output = Result<T, Error>>) {
    tokio::select! {
            biased;
            () = outlet.closed() => {}
            result = work => drop(outlet.send(result)),
    }
}
