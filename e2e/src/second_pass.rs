//! Reads data of twice one node's cache through one node, twice.

use anyhow::{Context, ensure};
use atoll_client::Client;
use futures::{StreamExt, TryStreamExt, stream};

use crate::{Reads, Setup, metric, seeded_bytes, until};

/// The shape of the data.
pub struct SecondPass {
    /// The cache of each node.
    pub cache_bytes: usize,
    /// The size of each value.
    pub object_bytes: usize,
    /// The key of the object with this number. They are read in order.
    pub key: fn(usize) -> String,
}

impl SecondPass {
    /// Writes the data, empties all memory, and returns where the second pass was answered from.
    pub async fn measure(&self, setup: Setup) -> anyhow::Result<Reads> {
        // A restart waits out the lease from before it, so the given one holds only afterwards.
        let (cache_size, lease) = (Some(self.cache_bytes.to_string()), Setup::new("").lease);
        let mut cluster = Setup { cache_size, lease, ..setup.clone() }.start().await?;
        let count = 2 * self.cache_bytes / self.object_bytes;
        let value = |index| seeded_bytes(index as u64, self.object_bytes);
        let writer = cluster.client().await?;
        let write = async |index| writer.put((self.key)(index), value(index)).await.map(drop);
        stream::iter(0..count).map(Ok).try_for_each_concurrent(64, write).await?;

        cluster.setup.lease = setup.lease;
        cluster.restart().await?;
        let node = cluster.settled().await?.nodes.remove(0);
        let reader = Client::builder(&node.grpc).direct(false).connect().await?;
        let read = async |index| {
            let object = reader.get((self.key)(index)).await?.context("an object is missing")?;
            ensure!(object.value == value(index), "object {index} has another value");
            Ok(())
        };
        let pass = async || {
            stream::iter(0..count).map(Ok).try_for_each_concurrent(8, read).await?;
            Reads::at(&node.metrics).await
        };
        let first = pass().await?;
        let second = pass().await?.since(first);

        ensure!(first.volume > 0.0, "the first pass found the data in memory");
        ensure!(second.total() == count as f64, "{count} reads were counted as {second:?}");
        let capacity = metric(&node.metrics, "atoll_cache_capacity_bytes").await?;
        let fits = async || {
            metric(&node.metrics, "atoll_cache_used_bytes")
                .await
                .ok()
                .filter(|used| *used <= capacity)
        };
        until("the cache is within its size", fits).await?;
        Ok(second)
    }
}
