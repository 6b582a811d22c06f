//! An owner's part in a snapshot of all buckets. Every owner finishes a step before any takes the
//! next:
//!
//! 1. **Close.** It waits for the transactions that also write elsewhere, and holds up new ones.
//!    Owners do this in order of node id, as transactions take their holds, so none waits in a circle.
//! 2. **Prepare.** It waits for its buckets' flushes, and holds up new ones.
//! 3. **Pause.** It acknowledges nothing more. Once all have, the store stands still.
//! 4. **Cut.** It sets apart what is durable, lets all go on, and makes checkpoints of that.

use std::sync::Arc;

use atoll_api::internal::snapshot;
use atoll_core::sabotage::{self, Safeguard};
use atoll_runtime::Error;
use atoll_store::StorageError;
use atoll_store::bucket::Checkpoint;
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout_at};

use super::parts::Owner;
use super::served::Served;
use crate::commit::Cut;

/// Takes the steps. `next` reports one as done, and resolves when the next is due. It must not
/// be dropped half-way.
pub(crate) async fn take_barrier_steps(
    owner: &Owner,
    mut next: impl AsyncFnMut() -> Result<(), Error>,
) -> Result<Vec<snapshot::Bucket>, Error> {
    let (timing, is_careful) =
        (owner.buckets.router.timing, !sabotage::has_removed(Safeguard::Freeze));
    let deadline = Instant::now() + timing.request() / 2;
    let closed = match is_careful {
        true => Some(
            before(deadline, async { Ok(owner.participant.backup_barrier.write().await) }).await?,
        ),
        false => None,
    };
    before(deadline, next()).await?;

    let served = owner.buckets.served();
    let mut cuts = before(deadline, try_join_all(served.iter().map(|b| prepare(b)))).await?;
    before(deadline, next()).await?;

    let pause = is_careful.then(|| owner.buckets.committer.log.pause());
    before(Instant::now() + timing.renewal(), next()).await?;

    owner.buckets.committer.lease.check()?;
    cuts.iter_mut().for_each(Cut::make);
    drop((pause, closed));
    let checkpoints = join_all(cuts.into_iter().map(Cut::keep)).await;
    let describe = |(bucket, checkpoint): (&Arc<Served>, Result<_, StorageError>)| {
        let Checkpoint { id, version } = checkpoint?;
        let range = Some(bucket.range.clone().into());
        Ok::<_, Error>(snapshot::Bucket { id: bucket.store.id.0, range, version, checkpoint: id })
    };
    served.iter().zip(checkpoints).map(describe).collect()
}

/// A hand-over has to flush, so none can finish while the cut is held.
async fn prepare(bucket: &Served) -> Result<Cut<'_>, Error> {
    let (cut, id) = (bucket.store.prepare_cut().await, bucket.store.id);
    let cut = cut.ok_or_else(|| Error::Unavailable(format!("bucket {id} cannot flush")))?;
    match bucket.store.is_open() {
        true => Ok(cut),
        false => Err(Error::Unavailable(format!("bucket {id} is changing owners"))),
    }
}

async fn before<T>(
    deadline: Instant,
    step: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let late = |_| Error::Unavailable("the owners did not all come to a stop in time".into());
    timeout_at(deadline, step).await.map_err(late)?
}
