//! What an owner does with its part of a transaction.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_core::sabotage::{self, Safeguard};
use atoll_engine::transaction::{Part, PartJob, Stage, Transaction, Verdict};
use atoll_engine::write::Outcome;
use atoll_engine::{Mode, Scope};
use atoll_runtime::{Error, Problem};
use atoll_store::decisions::{self, Decision, TransactionId};
use parking_lot::Mutex;
use tokio::sync::{RwLock, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::hold::HeldPart;
use crate::cache::{Afterwards, Invalidator, Writing};
use crate::commit::Hold;
use crate::owner::buckets::Buckets;
use crate::owner::writer::end_writing;
use crate::transport::Step;

type Reply = oneshot::Sender<Result<Vec<Outcome>, Error>>;
type Steps = mpsc::Receiver<(Step, Reply)>;

pub(crate) struct Participant {
    buckets: Arc<Buckets>,
    invalidator: Arc<Invalidator>,
    /// The way to the task of each part that is held.
    parts: Mutex<HashMap<TransactionId, mpsc::Sender<(Step, Reply)>>>,
    /// Each transaction that also writes at other owners holds this shared. A backup holds it
    /// exclusively, so that it never sees a transaction committed at only some of its owners.
    pub(in crate::owner) backup_barrier: Arc<RwLock<()>>,
}

/// While it lasts, nobody can read the keys that a part writes, or those whose rules it changes.
struct Hidden {
    writing: Writing,
    undecided: Hold,
}

impl Participant {
    pub(crate) fn new(buckets: Arc<Buckets>, invalidator: Arc<Invalidator>) -> Self {
        Self { buckets, invalidator, parts: Mutex::default(), backup_barrier: Arc::default() }
    }

    /// Commits a transaction whose keys this node owns all of, as one entry of its log.
    pub(crate) async fn commit_alone(
        self: &Arc<Self>,
        transaction: Transaction,
    ) -> Result<Verdict, Error> {
        let (mut held, verdict) = HeldPart::take(&self.buckets, transaction, None).await?;
        if verdict != Verdict::Valid || held.part.shares.is_empty() {
            return Ok(verdict);
        }
        let participant = self.clone();
        let commit = async move {
            let hidden = participant.hide(&held.part).await;
            let outcomes = participant.commit(&mut held, Stage::Alone).await;
            participant.show(hidden);
            drop(held);
            Ok(Verdict::Committed(outcomes?))
        };
        self.buckets.committer.lease.see_through(commit).await
    }

    /// Holds one of several parts, whatever the verdict, for a lease or until it is advanced.
    pub(crate) async fn hold(
        self: &Arc<Self>,
        id: TransactionId,
        part: Transaction,
    ) -> Result<Verdict, Error> {
        let (held, verdict) =
            HeldPart::take(&self.buckets, part, Some(&self.backup_barrier)).await?;
        let (sender, mut steps) = mpsc::channel(1);
        self.parts.lock().insert(id, sender);
        let participant = self.clone();
        tokio::spawn(async move {
            participant.follow(id, held, &mut steps).await;
            participant.parts.lock().remove(&id);
        });
        Ok(verdict)
    }

    /// Takes the next step with a part that is held. To `Prepare` it answers with the outcomes.
    pub(crate) async fn advance(
        &self,
        id: TransactionId,
        step: Step,
    ) -> Result<Vec<Outcome>, Error> {
        let steps = self.parts.lock().get(&id).cloned();
        let (reply, answer) = oneshot::channel();
        let ask = async {
            steps?.send((step, reply)).await.ok()?;
            answer.await.ok()
        };
        self.buckets.committer.lease.while_leased(ask).await?.ok_or_else(lapsed)?
    }

    async fn follow(&self, id: TransactionId, mut held: HeldPart, steps: &mut Steps) {
        let deadline = Instant::now() + self.buckets.router.timing.lease;
        let prepared = loop {
            match timeout_at(deadline, steps.recv()).await {
                Ok(Some((Step::Amend(writes), reply))) => {
                    let _ = reply
                        .send(held.part.amend(&writes).map(|()| Vec::new()).map_err(Into::into));
                }
                Ok(Some((Step::Prepare, reply))) => break reply,
                Ok(Some((_, reply))) => return self.confirm(reply),
                _ => return,
            }
        };
        let hidden = self.hide(&held.part).await;
        let _ = prepared.send(self.commit(&mut held, Stage::Prepare(id.into())).await);
        let (decision, reply) = self.await_decision(id, steps).await;
        let stage = if decision == Decision::Commit { Stage::Commit } else { Stage::Abort };
        let result = self.commit(&mut held, stage).await;
        self.show(hidden);
        if let Some(reply) = reply {
            let _ = reply.send(result);
        }
    }

    /// Waits a lease for the driver's decision, and else decides on the volume. If the driver has
    /// told it, this also returns the way to answer the driver.
    async fn await_decision(
        &self,
        id: TransactionId,
        steps: &mut Steps,
    ) -> (Decision, Option<Reply>) {
        let deadline = Instant::now() + self.buckets.router.timing.lease;
        loop {
            match timeout_at(deadline, steps.recv()).await {
                Ok(Some((Step::Commit, reply))) => return (Decision::Commit, Some(reply)),
                Ok(Some((Step::Abort, reply))) => return (Decision::Abort, Some(reply)),
                Ok(Some((_, reply))) => self.confirm(reply),
                _ => return (self.abort_unless_committed(id).await, None),
            }
        }
    }

    fn confirm(&self, reply: Reply) {
        let _ = reply.send(self.buckets.committer.lease.check().map(|()| Vec::new()));
    }

    /// Decides a transaction whose driver has gone silent.
    async fn abort_unless_committed(&self, id: TransactionId) -> Decision {
        let problem = Problem::default();
        loop {
            match decisions::decide(&self.buckets.volume, id, Decision::Abort).await {
                Ok(decision) => return decision,
                Err(error) => problem.report(&error),
            }
            sleep(self.buckets.router.timing.retry()).await;
        }
    }

    async fn hide(&self, part: &Part) -> Hidden {
        let (old, new) = (self.buckets.rules(), part.new_rules());
        if let Some(new) = new.filter(|_| !sabotage::has_removed(Safeguard::Recall)) {
            self.invalidator.recall_below(&new.contents_changed_since(&old)).await;
        }
        let objects = part.writes().filter(|write| write.changes_object());
        let mut writing = self.invalidator.begin_writing(objects.map(|write| &write.address));
        // Readers go on while the holders are told, which may take a lease.
        writing.until_invalidated().await;
        let trees = new.map(|new| new.visibly_changed_since(&old)).unwrap_or_default();
        let scope = Scope {
            trees: trees.into_iter().map(|path| (Mode::Undecided, path)).collect(),
            ..Scope::of(Mode::Undecided, part.writes().map(|write| &write.address))
        };
        Hidden { writing, undecided: Hold::queue(&self.buckets.committer, scope).await }
    }

    fn show(&self, Hidden { writing, undecided }: Hidden) {
        end_writing(&self.buckets.committer, writing, Afterwards::Uncached);
        drop(undecided);
    }

    /// Makes one of a part's commits, and resolves once that is published.
    async fn commit(&self, held: &mut HeldPart, stage: Stage) -> Result<Vec<Outcome>, Error> {
        let committer = &self.buckets.committer;
        let (outcomes, ticket) =
            committer.run_prepared(PartJob(&mut held.part, stage.clone()), &mut held.room)?;
        if !matches!(stage, Stage::Alone) {
            // The other parts would outlast a loss of this node's memory.
            committer.log.until_stored(ticket).await;
        }
        committer.until_published(ticket).await;
        if let (Stage::Alone | Stage::Commit, Some(rules)) = (stage, held.part.new_rules()) {
            committer.adopt(rules.clone());
        }
        Ok(outcomes?)
    }
}

/// The error of a transaction whose hold at one owner has timed out.
pub(crate) fn lapsed() -> Error {
    Error::Unavailable("an owner waited a lease for the others in the transaction".into())
}
