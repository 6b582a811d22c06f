//! A holder's side of the lease: it asks each manager in a loop for notices and more time.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_cache::{Follow, Position};
use atoll_placement::NodeId;
use atoll_runtime::lease::Lease;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::local_pages::{LocalPages, view_of};
use crate::clock::now;
use crate::router::Router;
use crate::transport::Peers;

/// Keeps this node's leases as a holder, and applies the notices that come with them.
pub(crate) struct Subscriber {
    pub(super) local: Arc<LocalPages>,
    pub(super) router: Arc<Router>,
    pub(super) peers: Arc<dyn Peers>,
}

impl Subscriber {
    /// Follows every other member for as long as it is one. Never returns.
    pub(super) async fn follow_members(self: &Arc<Self>) {
        let mut tables = self.router.tables.watch();
        let mut followed: HashMap<NodeId, AbortOnDropHandle<()>> = HashMap::new();
        loop {
            let table = tables.borrow_and_update().clone();
            for (gone, _) in followed.extract_if(|manager, _| table.member(*manager).is_none()) {
                self.local.change(|holder| holder.unsubscribe(gone));
            }
            for member in table.members.iter().filter(|member| member.id != self.router.node) {
                followed.entry(member.id).or_insert_with(|| {
                    let lease = Arc::new(Lease::default());
                    self.local.change(|holder| holder.subscribe(member.id, view_of(&lease)));
                    AbortOnDropHandle::new(tokio::spawn(self.clone().follow(member.id, lease)))
                });
            }
            let _ = tables.changed().await;
        }
    }

    /// Stops answering from pages, and tells every manager, so that none waits for this node.
    pub(crate) async fn resign(&self) {
        self.local.holder.lock().resign();
        let table = self.router.tables.current();
        let others = table.members.iter().filter(|member| member.id != self.router.node);
        // A manager that does not hear it waits for the lease to end.
        join_all(others.map(|member| async { self.peers.to(member.id)?.resign().await })).await;
    }

    async fn follow(self: Arc<Self>, manager: NodeId, lease: Arc<Lease>) {
        let timing = self.router.timing;
        let mut applied = Position::default();
        loop {
            let (asked, call) = {
                let mut holder = self.local.holder.lock();
                let (offer, dropped) = (holder.offer(now()), holder.take_unreported(manager));
                (Instant::now(), Follow { applied, offer, dropped })
            };
            let follow = async { self.peers.to(manager)?.follow(call).await };
            if let Ok(Ok(renewal)) = timeout(timing.lease, follow).await {
                let has_news = !renewal.notices.is_empty();
                self.local.change(|holder| {
                    for (position, notice) in renewal.notices {
                        if position > applied {
                            holder.apply(manager, position, notice, now);
                            applied = position;
                        }
                    }
                });
                lease.extend(asked, renewal.lease);
                if has_news || lease.is_valid() {
                    continue;
                }
            }
            sleep(timing.retry()).await;
        }
    }
}
