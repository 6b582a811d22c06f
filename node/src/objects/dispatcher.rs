//! Sends single writes to the owners of their keys.

use std::sync::Arc;

use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::{Address, Name, Table};
use atoll_runtime::Error;
use bytes::Bytes;

use crate::owner::Owner;
use crate::router::{Route, Router};

/// Gets a write to its owner, which may be this node. It follows no link, and checks no rights.
pub(crate) struct Dispatcher {
    pub(super) router: Arc<Router>,
    pub(super) owner: Arc<Owner>,
}

impl Dispatcher {
    /// Tries until the write has an answer, so that needs a request id or must be safe to repeat.
    pub(crate) async fn write(&self, write: Write) -> Result<Outcome, Error> {
        let send = async |route| match route {
            Route::Here => self.owner.writer.write(write.clone()).await,
            Route::To(peer) => peer.write(write.clone()).await,
        };
        let owner = |table: &Table| table.bucket_at(&write.address).owner;
        self.router.keep_writing(owner, |owner| self.router.at_node(owner, &send)).await
    }

    /// Leaves a note under a key and an id, unless there is one. Returns the one that stands.
    pub(crate) async fn remember(
        &self,
        address: &Address,
        id: &Bytes,
        note: Bytes,
    ) -> Result<Bytes, Error> {
        let send = async |route| match route {
            Route::Here => self.owner.writer.remember(address, id, note.clone()).await,
            Route::To(peer) => peer.remember(address.clone(), id.clone(), note.clone()).await,
        };
        self.router.at_owner(address, send).await
    }

    /// Tries once to have a directory's entry or marker made, unless it is there.
    pub(super) async fn try_to_imply(&self, generation: u64, name: &Name) -> Result<(), Error> {
        let address = name.address();
        let write = Write::unrecorded(&address, Action::Imply { generation });
        let send = async |route| match route {
            Route::Here => self.owner.writer.write(write).await,
            Route::To(peer) => peer.write(write).await,
        };
        let owner = self.router.tables.current().bucket_at(&address).owner;
        self.router.at_node(owner, send).await.map(drop)
    }
}
