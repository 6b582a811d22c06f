//! How a node stops without failing a request or making anyone wait for a lease.

use std::time::Duration;

use atoll_placement::{MoveReason, Table};
use futures::future::join;
use tokio::time::{sleep, timeout};

use crate::node::Node;

/// With the limits below and a linger of a few seconds, this fits the 30 s that a pod is given.
const HAND_OVER_LIMIT: Duration = Duration::from_secs(20);
/// How long a node waits for a taker, such as the pod that replaces it.
const TAKER_PATIENCE: Duration = Duration::from_secs(10);
/// How long calls that are under way may take to finish.
pub(crate) const CALLS_LIMIT: Duration = Duration::from_secs(4);
/// How long the new owners may go on claiming its pages.
const CLAIMS_LIMIT: Duration = Duration::from_secs(4);
pub(crate) const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

impl Node {
    /// Hands the buckets over, serves for `linger` more, finishes its calls and leaves the table.
    /// The node must be running meanwhile. Whatever it cannot hand over in time fails over.
    pub async fn leave(&self, linger: Duration) {
        self.owner.draining.set(Some(MoveReason::Stop));
        match self.membership.is_member() {
            true => _ = tokio::join!(self.flush(), self.leave_table(linger)),
            false => self.flush().await,
        }
    }

    async fn leave_table(&self, linger: Duration) {
        if timeout(HAND_OVER_LIMIT, self.hand_over()).await != Ok(true) {
            tracing::warn!("stopping with buckets that no node has taken; they will fail over");
        }
        let resign = timeout(FAREWELL_LIMIT, self.cache.subscriber.resign());
        let _ = tokio::join!(
            sleep(linger),
            resign,
            timeout(CLAIMS_LIMIT, self.cache.until_claims_end())
        );
        let _ = timeout(CALLS_LIMIT, join(self.server.close(), self.redis.close())).await;
        self.objects.endings.close();
        let _ = timeout(FAREWELL_LIMIT, self.objects.endings.wait()).await;
        let _ = timeout(FAREWELL_LIMIT, self.membership.report_gone()).await;
    }

    /// Returns whether all buckets have gone.
    async fn hand_over(&self) -> bool {
        let (tables, node) = (&self.router.tables, self.id());
        let is_empty = |table: &Table| table.share_of(node) == 0;
        let is_moving =
            |table: &Table| table.buckets_of(node).any(|b| b.targets().next().is_some());
        while !is_empty(&tables.current()) {
            let planned = tables.until(|table| is_empty(table) || is_moving(table));
            if timeout(TAKER_PATIENCE, planned).await.is_err() {
                return false;
            }
            tables.until(|table| !is_moving(table)).await;
        }
        true
    }
}
