//! Proposes an owner's share of a batch, and votes on it.
//!
//! It waits for no transaction, hand-over or backup, since the batch's other owners keep their
//! proposals meanwhile. It votes `Busy` instead, and the driver waits with nothing proposed. Only
//! a new directory whose parent another node owns is made under a hold, which has to queue.

use std::sync::Arc;

use atoll_core::Ballot;
use atoll_engine::batch::Batch;
use atoll_engine::proposals::{Propose, Standing, Vote};
use atoll_engine::{Mode, Scope, Staged};
use atoll_placement::Address;
use atoll_runtime::Error;
use tokio::sync::RwLock;

use super::resolver::{Guards, Resolver};
use crate::cache::Invalidator;
use crate::commit::{Blocked, Hold, Pins, Submission};
use crate::owner::buckets::Buckets;
use crate::owner::directories::{finish_renames, imply_directories, try_again};
use crate::owner::served::Served;

/// How often it sees to a share's new directories. They can be removed again before it runs.
const DIRECTORY_TRIES: usize = 3;

pub(crate) struct Voter {
    pub(in crate::owner) buckets: Arc<Buckets>,
    pub(in crate::owner) invalidator: Arc<Invalidator>,
    pub(in crate::owner) resolver: Arc<Resolver>,
    pub(in crate::owner) backup_barrier: Arc<RwLock<()>>,
}

/// Takes a ballot's guards back from the resolver, unless a proposal has been made.
struct Unproposed<'a>(&'a Resolver, Option<Ballot>);

impl Drop for Unproposed<'_> {
    fn drop(&mut self) {
        let guards = self.1.and_then(|ballot| self.0.guards.lock().remove(&ballot));
        drop(guards);
    }
}

impl Voter {
    /// A `Yes` comes once the proposal is on the volume, and builds on no undecided proposal of
    /// another driver. After an error, or if this future is dropped, the ballot has to be aborted.
    pub(crate) async fn propose(
        &self,
        batch: &Batch,
        ballot: Ballot,
        is_whole: bool,
    ) -> Result<Vote, Error> {
        let job = Propose { batch, ballot, is_whole, seed: rand::random() };
        let (replies, ticket) = match self.stage(job).await? {
            Ok(Staged { output: Vote::Yes { replies, .. }, ticket, .. }) => (replies, ticket),
            Ok(Staged { output: other, .. }) | Err(other) => return Ok(other),
        };
        let committer = &self.buckets.committer;
        let vote = async {
            committer.log.until_stored(ticket.unwrap_or_default()).await;
            loop {
                let resolved = self.resolver.resolved.notified();
                let standing = committer.sequencer().proposals.standing(ballot);
                match standing {
                    Standing::Ready(bases) => return Vote::Yes { replies, bases },
                    Standing::Gone => return Vote::Again(0),
                    Standing::Waiting => resolved.await,
                }
            }
        };
        committer.lease.while_leased(vote).await
    }

    /// Waits for whatever would make it vote `Busy` on a share now. It keeps nobody else waiting.
    pub(crate) async fn await_turn(&self, batch: &Batch) -> Result<(), Error> {
        let (buckets, committer) = (&self.buckets, &self.buckets.committer);
        let wait = async {
            drop(self.backup_barrier.read().await);
            let keys = batch.keys.iter().map(|key| &key.address);
            Hold::pass(committer, |waits| waits.holds.await_keys(keys)).await;
            for read in &batch.watched {
                buckets.until_key_decided(&read.address).await?;
            }
            let mut touched = Vec::<Arc<Served>>::new();
            for key in &batch.keys {
                if !touched.last().is_some_and(|last| last.range.contains(&key.address)) {
                    touched.push(buckets.taking_writes(&key.address).await?);
                }
            }
            Pins::take(committer, touched.iter().map(|own| own.store.key).collect()).await.map(drop)
        };
        committer.lease.while_leased(wait).await?
    }

    /// Clears the way for the job, and runs it. The inner error is a vote for which it has not run.
    async fn stage(&self, mut job: Propose<'_>) -> Result<Result<Staged<Vote>, Vote>, Error> {
        let (buckets, keys, ballot) = (&*self.buckets, &job.batch.keys, job.ballot);
        buckets.steps.inc();
        for _ in 0..DIRECTORY_TRIES {
            buckets.committer.lease.check()?;
            let mut submission = Submission::new(&buckets.committer);
            let all = keys.iter().map(|key| &key.address);
            submission.attempt.renamed_under = Some(finish_renames(buckets, all).await?);
            let written = keys.iter().filter_map(|key| key.is_written.then_some(&key.address));
            let mut writing = self.invalidator.begin_writing(written);
            writing.until_invalidated().await;
            let Ok(barrier) = self.backup_barrier.clone().try_read_owned() else {
                return Ok(Err(Vote::Busy));
            };
            self.resolver
                .guards
                .lock()
                .insert(ballot, Guards { writing, _backup_barrier: barrier });
            let mut unproposed = Unproposed(&self.resolver, Some(ballot));
            match submission.stage(&mut job).await? {
                Ok(staged) => {
                    unproposed.1.take_if(|_| matches!(staged.output, Vote::Yes { .. }));
                    return Ok(Ok(staged));
                }
                Err(Blocked::Held | Blocked::NotServed(_)) => return Ok(Err(Vote::Busy)),
                Err(Blocked::Unmarked(addresses)) => {
                    drop(unproposed);
                    Box::pin(self.make_directories(&addresses)).await?;
                }
            }
        }
        Ok(Err(Vote::Declined))
    }

    async fn make_directories(&self, addresses: &[Address]) -> Result<(), Error> {
        let buckets = &self.buckets;
        let _hold = Hold::queue(&buckets.committer, Scope::of(Mode::Plain, addresses)).await;
        imply_directories(buckets, &buckets.rules(), addresses).await.map_err(try_again)
    }
}
