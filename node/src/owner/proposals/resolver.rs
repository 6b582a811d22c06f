//! Ends an owner's proposals: as their drivers tell it, or else as the volume does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_core::Ballot;
use atoll_runtime::{Error, Problem};
use atoll_store::log::decisions::committed_among;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedRwLockReadGuard};
use tokio::time::{Instant, sleep, timeout};

use crate::cache::{Afterwards, Writing};
use crate::owner::buckets::Buckets;
use crate::owner::writer::end_writing;

/// For so long a resolution that nobody waits for may wait to share another append.
const LINGER: Duration = Duration::from_millis(2);

/// What a proposal has until it retires.
pub(super) struct Guards {
    /// Keeps its keys out of all caches.
    pub(super) writing: Writing,
    /// Keeps a backup from seeing a batch at only some of its owners.
    pub(super) _backup_barrier: OwnedRwLockReadGuard<()>,
}

pub(crate) struct Resolver {
    buckets: Arc<Buckets>,
    /// The voter adds a ballot before it makes the proposal, since that can be aborted at once.
    pub(super) guards: Mutex<HashMap<Ballot, Guards>>,
    /// Signals that proposals have been resolved.
    pub(super) resolved: Notify,
}

impl Resolver {
    pub(crate) fn new(buckets: Arc<Buckets>) -> Self {
        Self { buckets, guards: Mutex::default(), resolved: Notify::new() }
    }

    /// Resolves once no successor of this node would have to ask about these ballots.
    pub(crate) async fn decide(&self, commits: &[Ballot], aborts: &[Ballot]) -> Result<(), Error> {
        let committer = &self.buckets.committer;
        let Some(ticket) = committer.resolve(commits, aborts) else { return Ok(()) };
        self.resolved.notify_waiters();
        if timeout(LINGER, committer.log.until_stored(ticket)).await.is_err() {
            committer.log.hurry();
            committer.lease.while_leased(committer.log.until_stored(ticket)).await?;
        }
        self.retire();
        Ok(())
    }

    /// Decides the proposals whose drivers have been silent for a lease. Never returns.
    pub(crate) async fn run(&self) {
        let (Buckets { committer, volume, router, .. }, problem) =
            (&*self.buckets, Problem::default());
        loop {
            let lease_ago = Instant::now().checked_sub(router.timing.lease);
            let overdue =
                lease_ago.map(|time| committer.sequencer().proposals.made_before(time.into_std()));
            if let Some(overdue) = overdue.filter(|overdue| !overdue.is_empty()) {
                match committed_among(volume, &overdue).await {
                    Ok(committed) => {
                        problem.clear();
                        let (commits, aborts): (Vec<_>, Vec<_>) =
                            overdue.into_iter().partition(|ballot| committed.contains(ballot));
                        let _ = self.decide(&commits, &aborts).await;
                    }
                    Err(error) => problem.report(&error),
                }
            }
            // A call to `decide` leaves them if the lease lapses meanwhile.
            self.retire();
            sleep(router.timing.heartbeat()).await;
        }
    }

    fn retire(&self) {
        let committer = &self.buckets.committer;
        for ballot in committer.retire() {
            let guards = self.guards.lock().remove(&ballot);
            if let Some(Guards { writing, .. }) = guards {
                end_writing(committer, writing, Afterwards::CachedIfRoom);
            }
        }
    }
}
