//! How an owner commits writes and Redis batches, which wait for no other owner's decision.

use std::sync::Arc;

use atoll_core::Rejection;
use atoll_core::log::Ticket;
use atoll_core::sabotage::{self, Safeguard};
use atoll_engine::batch::{Batch, BatchJob, Forwarded, Trial, Withdraw};
use atoll_engine::receipts::Remember;
use atoll_engine::write::{Action, Outcome, Write};
use atoll_engine::{Job, Mode, Scope, Staged};
use atoll_placement::Address;
use atoll_resp::Replies;
use atoll_runtime::Error;
use bytes::Bytes;
use tokio::runtime::Handle;

use super::buckets::Buckets;
use super::cacheable::cacheable_rows;
use super::directories::{finish_renames, imply_directories, try_again};
use crate::cache::{Afterwards, Invalidator, Writing};
use crate::commit::{Blocked, Committer, Hold, Submission};

/// How often a job starts again because one of its buckets was still opening.
const OPENING_TRIES: usize = 3;

#[derive(Clone)]
pub(crate) struct Writer {
    pub(super) buckets: Arc<Buckets>,
    pub(super) invalidator: Arc<Invalidator>,
}

/// What is done about a job's keys before it runs.
struct Keys<All, Changed> {
    all: All,
    /// The objects whose cached copies have to be dropped.
    changed: Changed,
    /// Whether they mean what links and renames have made of them, and not rows as they lie.
    go_by_name: bool,
    /// Whether the job itself implies a directory for a writer at another owner. If the rules above
    /// are changing, that writer has to hear of it. Any other job is simply tried again.
    is_for_another: bool,
}

impl Writer {
    /// Commits a write to a bucket that this node serves.
    pub(crate) async fn write(&self, write: Write) -> Result<Outcome, Error> {
        if !matches!(write.action, Action::Imply { .. }) {
            return self.commit_write(&write).await;
        }
        // It implies the directory above in turn. On one stack, a deep path would overflow that.
        // And if its caller stops waiting for an owner far above, the directories between still
        // get their entries.
        let writer = self.clone();
        self.buckets
            .committer
            .lease
            .see_through(async move { writer.commit_write(&write).await })
            .await
    }

    async fn commit_write(&self, mut write: &Write) -> Result<Outcome, Error> {
        let address = &write.address;
        let changed = write.changes_object().then_some(address).into_iter();
        let (go_by_name, is_for_another) =
            (write.goes_by_name(), matches!(write.action, Action::Imply { .. }));
        let keys = Keys { all: [address].into_iter(), changed, go_by_name, is_for_another };
        let (staged, writing) = self.stage(&mut write, keys).await?;
        let finish = self.finish(staged.ticket, writing, Afterwards::Uncached);
        self.buckets.committer.lease.while_leased(finish).await?;
        match staged.output {
            Outcome::ReadOnly => Err(self.buckets.rules().read_only(&address.key).into()),
            outcome => Ok(outcome),
        }
    }

    /// Runs a batch whose keys this node owns all of. Returns nothing if it has to be proposed, since
    /// its keys have proposals. Then and after an error, nothing was done.
    pub(crate) async fn execute(
        &self,
        batch: &Batch,
        forwarded: Option<&Forwarded>,
    ) -> Result<Option<Trial>, Error> {
        let all = batch.keys.iter().map(|key| &key.address);
        let changed = batch.keys.iter().filter_map(|key| key.is_written.then_some(&key.address));
        let (mut job, keys) = (
            BatchJob { batch, forwarded, seed: rand::random() },
            Keys { all, changed, go_by_name: true, is_for_another: false },
        );
        let (staged, writing) = self.stage(&mut job, keys).await?;
        if let Some(Trial::Replied(_)) = staged.output {
            // It waits even without a lease. After an error its driver would run it a second time.
            self.finish(staged.ticket, writing, Afterwards::CachedIfRoom).await;
        }
        Ok(staged.output)
    }

    /// Leaves a note under a key and an id, unless there is one. Returns the one that stands.
    pub(crate) async fn remember(
        &self,
        address: &Address,
        id: &[u8],
        note: Bytes,
    ) -> Result<Bytes, Error> {
        self.commit_receipt(address, Remember { address, id, note }).await
    }

    /// Returns the replies of a forwarded batch that has changed anything. Otherwise it never will.
    pub(crate) async fn withdraw(&self, forwarded: &Forwarded) -> Result<Option<Replies>, Error> {
        self.commit_receipt(&forwarded.address, Withdraw(forwarded)).await
    }

    /// Runs a job that changes no object.
    async fn commit_receipt<J: Job>(
        &self,
        address: &Address,
        mut job: J,
    ) -> Result<J::Output, Error> {
        let keys = Keys {
            all: [address].into_iter(),
            changed: [].into_iter(),
            go_by_name: false,
            is_for_another: false,
        };
        let (staged, writing) = self.stage(&mut job, keys).await?;
        let finish = self.finish(staged.ticket, writing, Afterwards::Uncached);
        self.buckets.committer.lease.while_leased(finish).await?;
        Ok(staged.output)
    }

    /// Clears the way for a job, and runs it. If this future is dropped, nothing has happened.
    async fn stage<'a, J: Job>(
        &self,
        job: &mut J,
        keys: Keys<
            impl Iterator<Item = &'a Address> + Clone,
            impl Iterator<Item = &'a Address> + Clone,
        >,
    ) -> Result<(Staged<J::Output>, Writing), Error> {
        let (buckets, committer) = (&*self.buckets, &self.buckets.committer);
        buckets.steps.inc();
        for _ in 0..OPENING_TRIES {
            committer.lease.check()?;
            let mut submission = Submission::new(committer);
            if keys.go_by_name {
                submission.attempt.renamed_under =
                    Some(finish_renames(buckets, keys.all.clone()).await?);
            }
            let mut writing = self.invalidator.begin_writing(keys.changed.clone());
            writing.until_invalidated().await;
            let mut hold = None;
            let unserved = loop {
                match submission.stage(job).await? {
                    Ok(staged) => return Ok((staged, writing)),
                    Err(Blocked::NotServed(address)) => break address,
                    // The hold keeps the directories from being removed before the job has run.
                    Err(Blocked::Unmarked(addresses)) if hold.is_some() => {
                        let implied =
                            Box::pin(imply_directories(buckets, &buckets.rules(), &addresses))
                                .await;
                        implied.map_err(|error| {
                            if keys.is_for_another { error } else { try_again(error) }
                        })?;
                        submission.attempt.marked.extend(addresses.iter().map(|at| at.hash));
                    }
                    Err(Blocked::Held | Blocked::Unmarked(_)) => {
                        hold = Some(
                            Hold::queue(committer, Scope::of(Mode::Plain, keys.all.clone())).await,
                        );
                        submission.attempt.has_hold = true;
                    }
                }
            };
            drop((hold, writing));
            Box::pin(buckets.taking_writes(&unserved)).await?;
        }
        Err(Rejection::Moved.into())
    }

    /// Waits until a job's answer may be given. One that has made no commit waits for an append all
    /// the same, since its answer may rest on the staged commits of others.
    fn finish(
        &self,
        ticket: Option<Ticket>,
        writing: Writing,
        afterwards: Afterwards,
    ) -> impl Future<Output = ()> {
        let committer = &self.buckets.committer;
        let ticket = ticket.unwrap_or_else(|| committer.log.barrier());
        InFlight { committer, ticket, writing: Some(writing) }.land(afterwards)
    }
}

/// Call it once the writes are published.
pub(super) fn end_writing(committer: &Committer, writing: Writing, afterwards: Afterwards) {
    writing
        .end(afterwards, |items| cacheable_rows(committer, items.iter().map(|item| &item.address)));
}

/// A commit that is staged and not yet published. If its caller goes away, a task takes over. The
/// keys must stay uncached until then, or a reader could cache a value that is about to be
/// replaced.
struct InFlight<'a> {
    committer: &'a Arc<Committer>,
    ticket: Ticket,
    writing: Option<Writing>,
}

impl InFlight<'_> {
    async fn land(mut self, afterwards: Afterwards) {
        if sabotage::has_removed(Safeguard::Append) {
            return;
        }
        self.committer.until_published(self.ticket).await;
        if let Some(writing) = self.writing.take() {
            end_writing(self.committer, writing, afterwards);
        }
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if let Some(writing) = self.writing.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let (committer, ticket) = (self.committer.clone(), self.ticket);
            runtime.spawn(async move {
                committer.until_published(ticket).await;
                end_writing(&committer, writing, Afterwards::Uncached);
            });
        }
    }
}
