//! How a node stops without failing a request or making anyone wait for a lease.

use std::time::Duration;

use atoll_placement::Table;
use futures::future::join;
use tokio::time::{sleep, timeout};

use crate::redis::Port;
use crate::services::Services;

/// With the limits below and a linger of a few seconds, this fits the 30 s that a pod is given.
const HAND_OVER_LIMIT: Duration = Duration::from_secs(20);
/// How long a node waits for a taker, such as the pod that replaces it.
const TAKER_PATIENCE: Duration = Duration::from_secs(10);
/// How long calls that are under way may take to finish.
pub(crate) const CALLS_LIMIT: Duration = Duration::from_secs(4);
/// How long the new owners may go on claiming its pages.
const CLAIMS_LIMIT: Duration = Duration::from_secs(4);
pub(crate) const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

/// Hands the buckets over, serves for `linger` more, finishes the calls and reports the node gone.
pub(crate) async fn leave_table(node: &Services, redis: &Port, linger: Duration) {
    if timeout(HAND_OVER_LIMIT, hand_over(node)).await != Ok(true) {
        tracing::warn!("stopping with buckets that no node has taken; they will fail over");
    }
    let resign = timeout(FAREWELL_LIMIT, node.cache.subscriber.resign());
    let _ =
        tokio::join!(sleep(linger), resign, timeout(CLAIMS_LIMIT, node.cache.until_claims_end()));
    let _ = timeout(CALLS_LIMIT, join(node.server.close(), redis.close())).await;
    node.objects.endings.close();
    let end_decisions = async {
        node.objects.endings.wait().await;
        node.objects.decider.collect(true).await;
    };
    let _ = timeout(FAREWELL_LIMIT, end_decisions).await;
    let _ = timeout(FAREWELL_LIMIT, node.membership.report_gone()).await;
}

/// Returns whether all buckets have gone.
async fn hand_over(node: &Services) -> bool {
    let (tables, id) = (&node.router.tables, node.id());
    let is_empty = |table: &Table| table.share_of(id) == 0;
    let is_moving = |table: &Table| table.buckets_of(id).any(|b| b.targets().next().is_some());
    while !is_empty(&tables.current()) {
        let planned = tables.until(|table| is_empty(table) || is_moving(table));
        if timeout(TAKER_PATIENCE, planned).await.is_err() {
            return false;
        }
        tables.until(|table| !is_moving(table)).await;
    }
    true
}
