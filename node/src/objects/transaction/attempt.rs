//! The driver's side of the two-phase commit.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_engine::transaction::{Parts, Transaction, Verdict};
use atoll_engine::write::Outcome;
use atoll_placement::{Address, NodeId};
use atoll_runtime::Error;
use atoll_store::Volume;
use atoll_store::decisions::{self, Decision, TransactionId};
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;

use crate::owner::{Participant, lapsed};
use crate::router::{Route, Router};
use crate::transport::Step;

/// A driver's ways to the owners of a transaction's keys, and to the volume that has its decision.
pub(crate) struct Owners {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) participant: Arc<Participant>,
    pub(in crate::objects) volume: Volume,
    /// The tasks that tell owners how a transaction has ended.
    pub(in crate::objects) endings: TaskTracker,
}

/// One try at a transaction with several parts. When dropped, it aborts those that it still holds.
pub(crate) struct Attempt {
    owners: Arc<Owners>,
    id: TransactionId,
    held: Vec<Option<NodeId>>,
}

type Outcomes = HashMap<Address, Outcome>;

impl Attempt {
    pub(crate) fn new(owners: &Arc<Owners>) -> Self {
        Self { owners: owners.clone(), id: TransactionId::draw(), held: Vec::new() }
    }

    /// Holds the parts one after the other. All drivers keep one order, so none waits in a circle.
    pub(crate) async fn hold(&mut self, parts: &Parts) -> Result<Vec<Verdict>, Error> {
        let (mut verdicts, mut first_held) = (Vec::new(), None);
        for (owner, part) in parts {
            self.held.push(*owner);
            let hold = async |route| match route {
                Route::Here => self.owners.participant.hold(self.id, part.clone()).await,
                Route::To(peer) => peer.hold(Some(self.id), part.clone()).await,
            };
            verdicts.push(self.owners.router.at_node(*owner, hold).await?);
            // To go on would only cost the later owners their appends.
            if first_held.get_or_insert_with(Instant::now).elapsed()
                > self.owners.router.timing.lease
            {
                return Err(lapsed());
            }
        }
        Ok(verdicts)
    }

    /// Makes sure that no hold has lapsed, and ends those of the parts without writes.
    pub(super) async fn confirm(&mut self, parts: &Parts) -> Result<(), Error> {
        let reading = parts.iter().filter(|(_, part)| part.needs_confirming());
        try_join_all(reading.map(|(owner, _)| self.advance(*owner, Step::Confirm))).await?;
        self.held.retain(|owner| !parts[owner].writes.is_empty());
        Ok(())
    }

    /// Tells the owners that the writes of their parts have changed.
    pub(crate) async fn amend(&self, parts: &Parts) -> Result<(), Error> {
        let amend = |(owner, part): (&_, &Transaction)| {
            self.advance(*owner, Step::Amend(part.writes.clone()))
        };
        try_join_all(parts.iter().map(amend)).await.map(drop)
    }

    /// Makes sure that no hold has lapsed, and ends them all with nothing written.
    pub(crate) async fn release(mut self) -> Result<(), Error> {
        try_join_all(self.held.iter().map(|owner| self.advance(*owner, Step::Confirm))).await?;
        self.held.clear();
        Ok(())
    }

    /// Commits parts that are held and leave no receipts. So if the decision is in doubt, the error
    /// is not one to try again after.
    pub(in crate::objects) async fn commit_once(mut self, parts: &Parts) -> Result<(), Error> {
        self.prepare(parts).await?;
        let in_doubt = |error: Error| Error::Aborted(error.of_write().to_string());
        committed(self.decide().await.map_err(in_doubt)?)
    }

    /// Takes the steps between the holds and the decision.
    async fn prepare(&mut self, parts: &Parts) -> Result<Outcomes, Error> {
        let writing = Vec::from_iter(parts.iter().filter(|(_, part)| !part.writes.is_empty()));
        let prepared = writing.iter().map(|(owner, _)| self.advance(**owner, Step::Prepare));
        let mut outcomes = Outcomes::new();
        for (own, (_, part)) in try_join_all(prepared).await?.into_iter().zip(writing) {
            note(&mut outcomes, part, own);
        }
        // Only now, since a key that was read must not change while an old value still shows.
        self.confirm(parts).await?;
        Ok(outcomes)
    }

    /// Holds, validates and commits parts whose writes leave receipts, so that it can be tried
    /// again.
    pub(super) async fn commit(
        mut self,
        transaction: &Transaction,
        parts: &Parts,
    ) -> Result<Verdict, Error> {
        let (mut outcomes, mut changed) = (Outcomes::new(), Vec::new());
        for (verdict, part) in self.hold(parts).await?.into_iter().zip(parts.values()) {
            match verdict {
                Verdict::Valid => {}
                Verdict::Changed(keys) => changed.extend(keys),
                Verdict::Committed(own) => note(&mut outcomes, part, own),
            }
        }
        if outcomes.is_empty() {
            if !changed.is_empty() {
                return Ok(Verdict::Changed(changed));
            }
            outcomes = self.prepare(parts).await?;
            if !self.held.is_empty() {
                committed(self.decide().await?)?;
            }
        }
        // A part may lack its receipts because a try elsewhere committed after its hold lapsed.
        let outcomes = transaction.writes.iter().map(|write| outcomes.get(&write.address).copied());
        outcomes.collect::<Option<_>>().map(Verdict::Committed).ok_or_else(rival)
    }

    /// The commit point. The owners hear of it in the background, and readers wait for that.
    async fn decide(mut self) -> Result<Decision, Error> {
        let (reply, decided) = tokio::sync::oneshot::channel();
        let (owners, endings) = (std::mem::take(&mut self.held), self.owners.endings.clone());
        endings.spawn(async move {
            let decision = self.write_decision().await;
            let _ = reply.send(decision.clone());
            // If the decision is in doubt, each owner finds it on the volume, or aborts there.
            let Ok(decision) = decision else { return };
            let step = if decision == Decision::Commit { Step::Commit } else { Step::Abort };
            let told =
                join_all(owners.into_iter().map(|owner| self.advance(owner, step.clone()))).await;
            if decision == Decision::Commit && told.iter().all(Result::is_ok) {
                // One that stays does no harm.
                let _ = decisions::forget(&self.owners.volume, self.id).await;
            }
        });
        decided.await.map_err(|_| Error::stopping())?
    }

    async fn write_decision(&self) -> Result<Decision, Error> {
        let (began, timing) = (Instant::now(), self.owners.router.timing);
        loop {
            match decisions::decide(&self.owners.volume, self.id, Decision::Commit).await {
                Err(_) if began.elapsed() < timing.lease => sleep(timing.retry()).await,
                result => return Ok(result?),
            }
        }
    }

    async fn advance(&self, owner: Option<NodeId>, step: Step) -> Result<Vec<Outcome>, Error> {
        let advance = async |route| match route {
            Route::Here => self.owners.participant.advance(self.id, step).await,
            Route::To(peer) => peer.advance(self.id, step).await,
        };
        self.owners.router.at_node(owner, advance).await
    }
}

fn note(outcomes: &mut Outcomes, part: &Transaction, own: Vec<Outcome>) {
    outcomes.extend(part.writes.iter().map(|write| write.address.clone()).zip(own));
}

fn committed(decision: Decision) -> Result<(), Error> {
    let late =
        || Error::Unavailable("an owner waited a lease for the transaction's decision".into());
    (decision == Decision::Commit).then_some(()).ok_or_else(late)
}

/// The next try finds all receipts, unless the client has used the id twice.
pub(super) fn rival() -> Error {
    Error::Unavailable("another write has the transaction's request id".into())
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(runtime) =
            tokio::runtime::Handle::try_current().ok().filter(|_| !self.held.is_empty())
        {
            let owners = std::mem::take(&mut self.held);
            let attempt = Self { owners: self.owners.clone(), id: self.id, held: Vec::new() };
            // No decision is needed, since only the driver could decide to commit.
            let abort = async move {
                join_all(owners.into_iter().map(|owner| attempt.advance(owner, Step::Abort))).await;
            };
            self.owners.endings.spawn_on(abort, &runtime);
        }
    }
}
