//! What the home node that a remote group reaches does with the group's misses and writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_cache::{Item, Parcel, Update};
use atoll_engine::transaction::Read;
use atoll_runtime::Error;
use atoll_runtime::pool::Pool;
use futures::future::join_all;
use tokio::time::timeout;

use crate::cache::MISS_BYTES;
use crate::owner::{Owner, PARCEL_BYTES};
use crate::router::{Route, Router};
use crate::usage::Usage;

/// Passes a remote group's calls on to the owners.
pub(crate) struct Exports {
    pub(super) router: Arc<Router>,
    pub(super) owner: Arc<Owner>,
    pub(super) usage: Arc<Usage>,
    pub(super) replies: Pool,
}

impl Exports {
    /// Answers at least the first of a remote group's misses.
    pub(crate) async fn export(&self, group: &str, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let Some(first) = items.first() else { return Ok(Vec::new()) };
        let _room = self
            .replies
            .reserve(self.router.lane(&first.address), PARCEL_BYTES.min(items.len() * MISS_BYTES))
            .await;
        let export = async |route| match route {
            Route::Here => self.owner.exporter.export(group, items).await,
            Route::To(peer) => peer.export(group, items).await,
        };
        let parcels = self.router.at_owner(&first.address, export).await?;
        for (item, parcel) in items.iter().zip(&parcels) {
            match item.chunk {
                Some(chunk) => self.usage.note_chunk(&item.address, chunk.index, parcel.bytes()),
                None => self.usage.note_object(&item.address, parcel.bytes()),
            }
        }
        Ok(parcels)
    }

    /// The updates for keys that a remote group has written, from the owners that answer at once.
    pub(crate) async fn stamp_writes(&self, group: &str, written: Vec<Read>) -> Vec<Update> {
        let (table, mut parts) = (self.router.tables.current(), BTreeMap::<_, Vec<_>>::new());
        for read in written {
            parts.entry(table.bucket_at(&read.address).owner).or_default().push(read);
        }
        let ask = async |(owner, written): (_, Vec<Read>)| {
            let stamp_writes = async |route| match route {
                Route::Here => self.owner.exporter.stamp_writes(group, &written).await,
                Route::To(peer) => peer.stamp_writes(group, &written).await,
            };
            timeout(self.router.timing.heartbeat(), self.router.at_node(owner, stamp_writes))
                .await
                .ok()?
                .ok()
        };
        join_all(parts.into_iter().map(ask)).await.into_iter().flatten().flatten().collect()
    }
}
