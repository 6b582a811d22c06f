//! The calls from one cache to another. gRPC carries them between nodes, and a replay makes them
//! in memory.

use std::sync::Arc;

use async_trait::async_trait;
use atoll_cache::{
    Bequeathed, Fetched, Follow, Grant, Item, Lent, Located, Offer, Page, Release, Renewal,
};
use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use atoll_runtime::Error;

/// One node's way to the others.
pub(crate) trait Peers: Send + Sync {
    fn to(&self, node: NodeId) -> Result<Arc<dyn Counterpart>, Error>;
}

/// Another node's cache.
#[async_trait]
pub(crate) trait Counterpart: Send + Sync {
    /// Asks a manager for an item, and for its page if the caller wants to `keep` one.
    async fn fetch(&self, item: &Item, keep: bool) -> Result<Fetched, Error>;

    /// Asks a manager who holds these objects.
    async fn locate(&self, addresses: Vec<Address>) -> Result<Located, Error>;

    async fn follow(&self, call: Follow) -> Result<Renewal, Error>;

    /// Returns the indexes of the leaving pages that are to stay after all.
    async fn release(&self, report: Release) -> Result<Vec<usize>, Error>;

    async fn resign(&self) -> Result<(), Error>;

    /// Asks a holder for a page of the caller's.
    async fn lend(&self, page: &Item) -> Result<Option<Lent>, Error>;

    /// Gives a holder a page that it has not asked for.
    async fn adopt(&self, grant: Grant) -> Result<Offer, Error>;

    async fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Result<Vec<Bequeathed>, Error>;

    async fn claim(&self, page: &Item, tenancy: Tenancy) -> Result<Option<Page>, Error>;
}
