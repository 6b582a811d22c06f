//! Tries a job until the sequencer has run it.

use atoll_core::Rejection;
use atoll_engine::batch::MAX_BATCH_BYTES;
use atoll_engine::{Attempt, BucketKey, Job, Obstacle, Staged};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::pool::{Lane, Reservation};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::committer::Committer;

/// How many rows of one request are looked up at once.
pub(crate) const LOOKUPS: usize = 16;
/// Jobs use their room as soon as they have it. So their lane of the buffer is not that of
/// transactions, which wait for other owners meanwhile.
const LANE: Lane = Lane(0);

/// The [`Obstacle`]s that only the job's own caller can clear.
pub(crate) enum Blocked {
    NotServed(Address),
    Held,
    Unmarked(Vec<Address>),
}

/// The tries of one job.
pub(crate) struct Submission<'a> {
    committer: &'a Committer,
    pub(crate) attempt: Attempt,
}

impl<'a> Submission<'a> {
    /// The job may write to the buckets that are served now.
    pub(crate) fn new(committer: &'a Committer) -> Self {
        Self { committer, attempt: committer.attempt() }
    }

    /// Runs a job, and meanwhile fetches the rows that it lacks and waits for the room that it
    /// needs. If this future is dropped, nothing has happened.
    pub(crate) async fn stage<J: Job>(
        &mut self,
        job: &mut J,
    ) -> Result<Result<Staged<J::Output>, Blocked>, Error> {
        let (committer, mut room) = (self.committer, None::<Reservation>);
        loop {
            let change = committer.next_change();
            let obstacle = match committer.run(job, &mut self.attempt, room.as_mut()) {
                Ok(staged) => return Ok(Ok(staged)),
                Err(obstacle) => obstacle,
            };
            room = None;
            // Boxed, because these futures are large and most jobs need none of them.
            match obstacle {
                Obstacle::Lacks(rows) => Box::pin(self.fetch(rows)).await?,
                Obstacle::NeedsRoom(bytes) => {
                    room = Some(Box::pin(committer.reserve(LANE, bytes)).await?)
                }
                Obstacle::BucketFull => Box::pin(committer.unless_overloaded(change)).await?,
                Obstacle::Closing => Box::pin(committer.lease.while_leased(change)).await?,
                Obstacle::NotServed(address) => return Ok(Err(Blocked::NotServed(address))),
                Obstacle::Held => return Ok(Err(Blocked::Held)),
                Obstacle::Unmarked(addresses) => return Ok(Err(Blocked::Unmarked(addresses))),
                Obstacle::Rejected(rejection) => return Err(rejection.into()),
            }
        }
    }

    /// Like [`Self::stage`], for a job that writes only to a bucket which its caller has found to
    /// be served, and that waits for no hold.
    pub(crate) async fn stage_unheld<J: Job>(
        mut self,
        job: &mut J,
    ) -> Result<Staged<J::Output>, Error> {
        self.stage(job).await?.map_err(|_| Rejection::Moved.into())
    }

    /// Reads rows from the store for the sequencer. It stops early once they are more than any job
    /// may read, and the job then declines.
    async fn fetch(&self, rows: Vec<(BucketKey, Bytes)>) -> Result<(), Error> {
        let (committer, Some(id)) = (self.committer, self.attempt.fetch) else { return Ok(()) };
        let get = |(bucket, key): (BucketKey, Bytes)| async move {
            let value = committer.backing(bucket).ok_or(Rejection::Moved)?.store.get(&key).await?;
            Ok::<_, Error>((key, value))
        };
        let (mut found, mut bytes) = (stream::iter(rows).map(get).buffered(LOOKUPS), 0);
        while bytes <= MAX_BATCH_BYTES
            && let Some((key, value)) = found.try_next().await?
        {
            bytes += value.as_ref().map_or(0, Bytes::len);
            committer.sequencer().supply(id, &key, value);
        }
        Ok(())
    }
}

impl Drop for Submission<'_> {
    fn drop(&mut self) {
        if let Some(fetch) = self.attempt.fetch {
            self.committer.sequencer().end_fetch(fetch);
        }
    }
}
