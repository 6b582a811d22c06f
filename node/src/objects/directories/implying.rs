//! Asks other owners for a directory's marker or entry, and about those that are missing.

use atoll_engine::rules::Rules;
use atoll_engine::write::{Action, Write};
use atoll_placement::Name;
use atoll_runtime::Error;
use bytes::Bytes;
use futures::future::try_join_all;

use super::markers::check_listed_at;
use crate::objects::Objects;
use crate::router::Route;

impl Objects {
    pub(crate) async fn try_to_imply(&self, rules: &Rules, name: &Name) -> Result<(), Error> {
        let address = name.address();
        let write = Write::unrecorded(&address, Action::Imply { generation: rules.generation });
        let send = async |route| match route {
            Route::Here => self.owner.writer.write(write).await,
            Route::To(peer) => peer.write(write).await,
        };
        let owner = self.router.tables.current().bucket_at(&address).owner;
        self.router.at_node(owner, send).await.map(drop)
    }

    /// Tries once to make sure that a directory has an entry for each that lies in it. Only their
    /// owners know of those that have none yet.
    pub(super) async fn check_listed(&self, path: &Bytes) -> Result<(), Error> {
        let table = self.router.tables.current();
        let checks = table.buckets.iter().map(async |bucket| {
            let ask = async |route| match route {
                Route::Here => {
                    check_listed_at(&self.owner.buckets, &bucket.start, path.clone()).await
                }
                Route::To(peer) => peer.check_listed(&bucket.start, path.clone()).await,
            };
            self.router.at_node(bucket.owner, ask).await
        });
        try_join_all(Vec::from_iter(checks)).await.map(drop)
    }
}
