//! Locks on keys: what the node that a client asks does, which is to route, and to find deadlocks.

use std::collections::HashSet;
use std::sync::Arc;

use atoll_core::stored::lock_queue::Entry;
use atoll_engine::locks::{LockState, LockStep};
use atoll_placement::Address;
use atoll_runtime::Error;

use crate::owner::{Buckets, take_lock_step};
use crate::router::{Route, Router};

/// A search for a deadlock looks at no more locks than this.
const MAX_SEARCHED: usize = 256;

/// Takes clients' steps at locks to their owners.
pub(crate) struct Locks {
    pub(super) router: Arc<Router>,
    pub(super) buckets: Arc<Buckets>,
}

impl Locks {
    /// Joins a lock's queue, and waits a while. Returns the token if the lock is then held.
    pub(crate) async fn acquire(
        &self,
        address: &Address,
        entry: Entry,
    ) -> Result<Option<u64>, Error> {
        let token = self.lock(address, LockStep::Acquire(entry.clone())).await?.token;
        if token.is_none() && self.must_yield(&entry).await? {
            self.lock(address, LockStep::Release(entry.request_id)).await?;
            return Err(Error::Aborted(
                "waiting for this lock is a deadlock; release the locks that you hold, and try again".into(),
            ));
        }
        Ok(token)
    }

    pub(crate) async fn lock(&self, address: &Address, step: LockStep) -> Result<LockState, Error> {
        let send = async |route| match route {
            Route::Here => take_lock_step(&self.buckets, address, &step).await,
            Route::To(peer) => peer.lock(address.clone(), step.clone()).await,
        };
        self.router.at_owner(address, send).await
    }

    /// Whether a waiter is in a circle, and has the highest party there. It follows those who wait
    /// for the locks that it holds, then those who wait for theirs, and looks for itself. A waiter
    /// waits for all holders of its lock, if only behind another.
    async fn must_yield(&self, waiter: &Entry) -> Result<bool, Error> {
        let holdings = |entry: &Entry| {
            Vec::from_iter(entry.held_keys.iter().map(|key| (entry.party.clone(), key.clone())))
        };
        let (mut open, mut seen) = (holdings(waiter), HashSet::new());
        while let Some((party, key)) = open.pop()
            && seen.len() < MAX_SEARCHED
        {
            if !seen.insert((party.clone(), key.clone())) {
                continue;
            }
            let queue =
                self.lock(&Address::of(&key)?, LockStep::Inspect).await?.queue.unwrap_or_default();
            if !queue.entries.iter().any(|entry| entry.token.is_some() && entry.party == party) {
                continue;
            }
            for other in
                queue.entries.iter().filter(|e| e.token.is_none() && e.party <= waiter.party)
            {
                if other.request_id == waiter.request_id {
                    return Ok(true);
                }
                open.extend(holdings(other));
            }
        }
        Ok(false)
    }
}
