//! What the owner of a key does with its lock.

use std::future::poll_fn;
use std::time::Duration;

use atoll_core::Rejection;
use atoll_engine::locks::{LockAnswer, LockJob, LockState, LockStep, poll_turn};
use atoll_placement::Address;
use atoll_runtime::Error;
use tokio::time::{Instant, timeout_at};

use super::buckets::Buckets;
use crate::commit::Submission;

/// More entries than fit into a queue.
const MAX_ENTRIES: usize = 1 << 16;

/// Takes a step at the lock of a key. One that joins the queue waits a while for its turn.
pub(crate) async fn take_lock_step(
    buckets: &Buckets,
    address: &Address,
    step: &LockStep,
) -> Result<LockState, Error> {
    let LockStep::Acquire(entry) = step else { return Ok(once(buckets, address, step).await?.0) };
    let patience = buckets.router.timing.renewal().min(Duration::from_millis(entry.lease_ms) / 4);
    let deadline = Instant::now() + patience;
    loop {
        let (state, first_lapse) = once(buckets, address, step).await?;
        if state.token.is_some() || Instant::now() >= deadline {
            return Ok(state);
        }
        let turn = poll_fn(|context| {
            let all = &mut buckets.committer.sequencer().buckets;
            poll_turn(all, address, &entry.request_id, context.waker())
        });
        let _ = timeout_at(first_lapse.unwrap_or(deadline).min(deadline), turn).await;
    }
}

/// Takes a step once. Returns the state of the lock, and when the next entry of its queue lapses.
async fn once(
    buckets: &Buckets,
    address: &Address,
    step: &LockStep,
) -> Result<(LockState, Option<Instant>), Error> {
    let (committer, mut job) = (&buckets.committer, LockJob { address, step, rows: None });
    loop {
        let bucket = buckets.taking_writes(address).await?;
        let staged = Submission::new(committer).stage_unheld(&mut job).await?;
        let (state, first_lapse) = match staged.output {
            LockAnswer::Done(state, first_lapse) => (state, first_lapse),
            LockAnswer::Refused(rejection) => return Err(rejection.into()),
            LockAnswer::NeedsRows(key, _) if key != bucket.store.key => {
                return Err(Rejection::Moved.into());
            }
            LockAnswer::NeedsRows(key, range) => {
                job.rows =
                    Some((key, bucket.store.scan(range, MAX_ENTRIES, usize::MAX).await?.rows));
                continue;
            }
        };
        // A lock that was lost with a node's memory would get a second holder.
        committer
            .lease
            .while_leased(committer.log.until_stored(staged.ticket.unwrap_or(staged.follows)))
            .await?;
        // A successor begins only after this lease, and so after the renewal.
        committer.lease.check()?;
        return Ok((state, first_lapse.map(Instant::from_std)));
    }
}
