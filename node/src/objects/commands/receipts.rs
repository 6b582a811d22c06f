//! Has an owner keep a note for a while: the replies of a batch, or the place of a scan.

use atoll_placement::Address;
use atoll_runtime::Error;
use bytes::Bytes;

use crate::objects::Objects;
use crate::router::Route;

impl Objects {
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
}
