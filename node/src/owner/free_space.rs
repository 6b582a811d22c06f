//! Keeps an owner's idea of the volume's room current, and gives space back while that is short.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atoll_store::space::{Needs, WorkingBytes};
use tokio::time::sleep;

use super::parts::Owner;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// The pause between two passes over the buckets.
const PASS_INTERVAL: Duration = Duration::from_secs(2);

/// Measures the volume, and reclaims space while that is short. Never returns.
pub(crate) async fn keep_room(owner: &Owner, buffer_bytes: u64) {
    let needs = || {
        let sizes = owner.buckets.served().into_iter().map(|b| b.store.stored_bytes());
        let nodes = owner.buckets.router.tables.current().members.len().max(1) as u64;
        let WorkingBytes { own, all } = &*owner.space.working_bytes;
        let own_bytes = buffer_bytes + sizes.max().unwrap_or(0);
        own.store(own_bytes, Relaxed);
        Needs {
            nodes,
            working_bytes: all.load(Relaxed).max(own_bytes + (nodes - 1) * buffer_bytes),
        }
    };
    tokio::join!(owner.space.keep_measuring(needs), keep_reclaiming(owner));
}

async fn keep_reclaiming(owner: &Owner) {
    loop {
        while !owner.space.is_short() {
            sleep(LOOK_INTERVAL).await;
        }
        owner.buckets.committer.log.ask_for_flushes();
        for bucket in owner.buckets.served() {
            if let Err(error) = bucket.store.reclaim().await {
                tracing::debug!(%error, bucket = %bucket.store.id, "cannot give space back");
            }
        }
        sleep(PASS_INTERVAL).await;
    }
}
