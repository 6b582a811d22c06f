//! What the node that a client asks does to commit its transaction.

use std::collections::HashMap;

use atoll_engine::transaction::{Parts, Transaction, Verdict};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::{Address, NodeId};
use atoll_runtime::Error;
use atoll_server::access::Right;
use atoll_store::decisions::{self, Decision, TransactionId};
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use super::{Ending, lapsed};
use crate::objects::{Objects, record};
use crate::router::Route;
use crate::transport::Step;

/// One try at a transaction with several parts. When dropped, it aborts those that it still holds.
pub(crate) struct Attempt {
    objects: Objects,
    id: TransactionId,
    held: Vec<Option<NodeId>>,
}

type Outcomes = HashMap<Address, Outcome>;

impl Objects {
    pub(crate) async fn commit(&self, transaction: Transaction) -> Result<Ending, Error> {
        let read = transaction.reads.iter().map(|read| &read.address.key);
        for key in read.chain(transaction.spans.iter().map(|span| span.listing.directory())) {
            self.rights().check(Right::Read, key)?;
        }
        for write in &transaction.writes {
            self.rights().check(Right::Write, &write.address.key)?;
            let size = if let Action::Put { content, .. } = &write.action {
                self.owner.space.admit((write.address.key.len() + content.value.len()) as u64)?;
                content.value.len()
            } else {
                0
            };
            self.note_write(&write.address, size);
        }
        if transaction.writes.iter().any(|write| write.action != Action::Delete) {
            self.note_grpc_write().await?;
        }
        let ending = match self.is_valid_in_memory(&transaction) {
            true => Ending::Committed(Vec::new()),
            false => {
                let parts = |table: &_| transaction.parts(table);
                self.router
                    .keep_writing(parts, |parts| self.try_commit(&transaction, parts))
                    .await?
            }
        };
        self.metrics.count_transaction(matches!(ending, Ending::Committed(_)));
        Ok(ending)
    }

    /// Whether it only reads, and this node's own pages show that nothing has changed.
    pub(super) fn is_valid_in_memory(
        &self,
        Transaction { reads, spans, writes, .. }: &Transaction,
    ) -> bool {
        let is_unchanged = |index: usize, content| {
            let now = record::live(content).map(Option::unwrap_or_default);
            now.is_ok_and(|now| now.version == reads[index].version && now.link.is_none())
        };
        writes.is_empty()
            && spans.is_empty()
            && self.cache.holds_all(reads.iter().map(|read| &read.address), is_unchanged)
    }

    async fn try_commit(&self, transaction: &Transaction, parts: Parts) -> Result<Ending, Error> {
        match self.try_parts(transaction, parts).await {
            Ok(Verdict::Valid) => Ok(Ending::Committed(Vec::new())),
            Ok(Verdict::Committed(outcomes)) => Ok(Ending::Committed(outcomes)),
            Ok(Verdict::Changed(mut keys)) => {
                self.refuse(transaction).await.map(|()| Ending::Conflict(keys.swap_remove(0)))
            }
            Err(refusal @ Error::Refused(..)) => self.refuse(transaction).await.and(Err(refusal)),
            Err(other) => Err(other),
        }
    }

    /// One try at a transaction that was planned.
    pub(crate) async fn try_once(&self, planned: &Transaction) -> Result<Verdict, Error> {
        self.try_parts(planned, planned.parts(&self.router.tables.current())).await
    }

    async fn try_parts(&self, transaction: &Transaction, parts: Parts) -> Result<Verdict, Error> {
        let Some((owner, whole)) = parts.first_key_value().filter(|_| parts.len() == 1) else {
            return Attempt::new(self).commit(transaction, &parts).await;
        };
        let commit = async |route| match route {
            Route::Here => self.owner.participant.commit_alone(whole.clone()).await,
            Route::To(peer) => peer.hold(None, whole.clone()).await,
        };
        self.router.at_node(*owner, commit).await
    }

    /// An earlier try may have committed, or may still be on its way. The receipt of the first
    /// write tells the one, and stops the other.
    async fn refuse(&self, transaction: &Transaction) -> Result<(), Error> {
        if let Some(first) = transaction.writes.first()
            && !matches!(
                self.write(Write { action: Action::Refuse, ..first.clone() }).await?,
                Outcome::Conflict { .. }
            )
        {
            return Err(rival());
        }
        Ok(())
    }
}

impl Attempt {
    pub(crate) fn new(objects: &Objects) -> Self {
        Self { objects: objects.clone(), id: TransactionId::draw(), held: Vec::new() }
    }

    /// Holds the parts one after the other. All drivers keep one order, so none waits in a circle.
    pub(crate) async fn hold(&mut self, parts: &Parts) -> Result<Vec<Verdict>, Error> {
        let (mut verdicts, mut first_held) = (Vec::new(), None);
        for (owner, part) in parts {
            self.held.push(*owner);
            let hold = async |route| match route {
                Route::Here => self.objects.owner.participant.hold(self.id, part.clone()).await,
                Route::To(peer) => peer.hold(Some(self.id), part.clone()).await,
            };
            verdicts.push(self.objects.router.at_node(*owner, hold).await?);
            // To go on would only cost the later owners their appends.
            if first_held.get_or_insert_with(Instant::now).elapsed()
                > self.objects.router.timing.lease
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
    pub(crate) async fn commit_once(mut self, parts: &Parts) -> Result<(), Error> {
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

    async fn commit(mut self, transaction: &Transaction, parts: &Parts) -> Result<Verdict, Error> {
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
        let (owners, endings) = (std::mem::take(&mut self.held), self.objects.endings.clone());
        endings.spawn(async move {
            let decision = self.write_decision().await;
            let _ = reply.send(decision.clone());
            // If it is in doubt, the owners settle it.
            let Ok(decision) = decision else { return };
            let step = if decision == Decision::Commit { Step::Commit } else { Step::Abort };
            let told =
                join_all(owners.into_iter().map(|owner| self.advance(owner, step.clone()))).await;
            if decision == Decision::Commit && told.iter().all(Result::is_ok) {
                // One that stays does no harm.
                let _ = decisions::forget(&self.objects.volume, self.id).await;
            }
        });
        decided.await.map_err(|_| Error::stopping())?
    }

    async fn write_decision(&self) -> Result<Decision, Error> {
        let (began, timing) = (Instant::now(), self.objects.router.timing);
        loop {
            match decisions::decide(&self.objects.volume, self.id, Decision::Commit).await {
                Err(_) if began.elapsed() < timing.lease => sleep(timing.retry()).await,
                result => return Ok(result?),
            }
        }
    }

    async fn advance(&self, owner: Option<NodeId>, step: Step) -> Result<Vec<Outcome>, Error> {
        let advance = async |route| match route {
            Route::Here => self.objects.owner.participant.advance(self.id, step).await,
            Route::To(peer) => peer.advance(self.id, step).await,
        };
        self.objects.router.at_node(owner, advance).await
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
fn rival() -> Error {
    Error::Unavailable("another write has the transaction's request id".into())
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(runtime) =
            tokio::runtime::Handle::try_current().ok().filter(|_| !self.held.is_empty())
        {
            let owners = std::mem::take(&mut self.held);
            let attempt = Self { objects: self.objects.clone(), id: self.id, held: Vec::new() };
            // No decision is needed, since only the driver could decide to commit.
            let abort = async move {
                join_all(owners.into_iter().map(|owner| attempt.advance(owner, Step::Abort))).await;
            };
            self.objects.endings.spawn_on(abort, &runtime);
        }
    }
}
