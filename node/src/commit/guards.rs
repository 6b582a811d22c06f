//! What a task has from the sequencer until it drops it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Waker;

use atoll_engine::{BucketKey, HoldId, Scope, Waits};
use atoll_runtime::Error;

use super::committer::Committer;

/// A hold on keys, or a place in the queue for one.
pub(crate) struct Hold {
    committer: Arc<Committer>,
    id: HoldId,
}

impl Hold {
    /// Waits for earlier holds, and then until all earlier writes within the scope are published.
    /// What the holder reads there stays as it is.
    pub(crate) async fn for_reading(committer: &Arc<Committer>, scope: Scope) -> Self {
        let hold = Self::queue(committer, scope).await;
        let last_commit = committer.sequencer().last_commit_within(hold.id);
        committer.log.until_durable(last_commit).await;
        hold
    }

    /// Waits for earlier holds only.
    pub(crate) async fn queue(committer: &Arc<Committer>, scope: Scope) -> Self {
        let id = committer.sequencer().waits().ask(scope);
        Self::granted(committer, id).await
    }

    /// Waits for whatever holds `ask` finds in its way.
    pub(crate) async fn pass(
        committer: &Arc<Committer>,
        ask: impl FnOnce(Waits) -> Option<HoldId>,
    ) {
        let id = ask(committer.sequencer().waits());
        if let Some(id) = id {
            Self::granted(committer, id).await;
        }
    }

    async fn granted(committer: &Arc<Committer>, id: HoldId) -> Self {
        let hold = Self { committer: committer.clone(), id };
        let poll = |waker: &Waker| committer.sequencer().holds.poll(id, waker);
        if poll(Waker::noop()).is_pending() {
            // It may be waiting for a proposal whose resolution is queued.
            committer.log.hurry();
            poll_fn(|context| poll(context.waker())).await;
        }
        hold
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.committer.sequencer().holds.release(self.id);
    }
}

/// Keeps some buckets from being handed over.
pub(crate) struct Pins {
    committer: Arc<Committer>,
    buckets: Vec<BucketKey>,
}

impl Pins {
    /// Waits for a hand-over that has begun, and fails if that succeeds. Whoever also needs a hold
    /// or room in the buffer takes those first, so that a hand-over never waits for either.
    pub(crate) async fn take(
        committer: &Arc<Committer>,
        buckets: Vec<BucketKey>,
    ) -> Result<Self, Error> {
        loop {
            let change = committer.next_change();
            if committer.sequencer().buckets.pin(&buckets)? {
                return Ok(Self { committer: committer.clone(), buckets });
            }
            change.await;
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        if self.committer.sequencer().buckets.unpin(&self.buckets) {
            self.committer.announce_change();
        }
    }
}
