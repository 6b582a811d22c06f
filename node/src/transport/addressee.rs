//! What every call to one start of another node carries, and what its failure means.

use std::sync::Arc;

use atoll_api::headers;
use atoll_placement::NodeId;
use atoll_runtime::Error;
use atoll_server::access::Credentials;
use atoll_store::tables::Tables;
use tonic::{Request, Response, Status};

/// Redis commands are bounded by the node that takes them, to a share of its own memory.
pub(crate) const MAX_PEER_MESSAGE_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub(super) struct Addressee {
    pub(super) id: NodeId,
    pub(super) name: String,
    pub(super) tables: Arc<Tables>,
    pub(super) credentials: Credentials,
}

impl Addressee {
    pub(super) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.credentials.request(message);
        request.metadata_mut().insert(headers::NODE, self.id.0.into());
        request.metadata_mut().insert(headers::TABLE_VERSION, self.tables.version().into());
        request
    }

    pub(super) async fn reply<T>(&self, result: Result<Response<T>, Status>) -> Result<T, Error> {
        match result {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => {
                let version = headers::number(status.metadata(), headers::TABLE_VERSION);
                Err(self.failure(&status, version.unwrap_or(0)).await)
            }
        }
    }

    /// A refusal may be due to our table being old, so it is when we look for a newer one.
    pub(super) async fn failure(&self, status: &Status, table_version: u64) -> Error {
        match self.tables.catch_up(table_version).await {
            Ok(()) => Error::from_peer(&self.name, status),
            Err(error) => error.into(),
        }
    }
}
