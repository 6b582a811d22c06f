//! What an owner does with its part of a transaction.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_core::rows::{self, Row, RowValue};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Intent;
use atoll_placement::Address;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Reservation;
use atoll_runtime::{Error, Problem};
use atoll_store::bucket::BucketStore;
use atoll_store::decisions::{self, Decision, TransactionId};
use atoll_store::log::{Durable, Ticket};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::hold::{Hold, Share};
use super::{Step, Transaction, Verdict, lapsed};
use crate::cache::Afterwards;
use crate::objects::claims::Mode;
use crate::objects::{Outcome, Owner, Rules, Write};

type Reply = oneshot::Sender<Result<Vec<Outcome>, Error>>;
type Steps = mpsc::Receiver<(Step, Reply)>;

/// The way to the task of each part that is held.
#[derive(Default)]
pub(in crate::objects) struct Holds(Mutex<HashMap<TransactionId, mpsc::Sender<(Step, Reply)>>>);

impl Owner {
    /// Commits a transaction whose keys this node owns all of, as one entry of its log.
    pub(crate) async fn commit_alone(
        self: &Arc<Self>,
        transaction: Transaction,
    ) -> Result<Verdict, Error> {
        let (mut hold, verdict) = self.take_hold(transaction, false).await?;
        if verdict != Verdict::Valid || hold.shares.is_empty() {
            return Ok(verdict);
        }
        let owner = self.clone();
        self.see_through(async move {
            let (shares, mut outcomes) = (&hold.shares, Vec::new());
            let decide = |index: usize, version| shares[index].decide(version, &mut outcomes);
            let commit = async {
                let ticket = owner.stage_all(shares, &mut hold.room, decide);
                publish(shares, owner.log.until_durable(ticket).await);
                owner.adopt_rules_of(shares);
            };
            owner.unseen(shares, commit).await;
            drop(hold);
            Ok(Verdict::Committed(in_order(outcomes)?))
        })
        .await
    }

    /// Holds one of several parts, whatever the verdict, for a lease or until it is advanced.
    pub(crate) async fn hold(
        self: &Arc<Self>,
        id: TransactionId,
        part: Transaction,
    ) -> Result<Verdict, Error> {
        let (hold, verdict) = self.take_hold(part, true).await?;
        let (sender, mut steps) = mpsc::channel(1);
        self.holds.0.lock().insert(id, sender);
        let owner = self.clone();
        tokio::spawn(async move {
            owner.follow(id, hold, &mut steps).await;
            owner.holds.0.lock().remove(&id);
        });
        Ok(verdict)
    }

    /// Takes the next step with a part that is held. To `Prepare` it answers with the outcomes.
    pub(crate) async fn advance(
        &self,
        id: TransactionId,
        step: Step,
    ) -> Result<Vec<Outcome>, Error> {
        let steps = self.holds.0.lock().get(&id).cloned();
        let (reply, answer) = oneshot::channel();
        let ask = async {
            steps?.send((step, reply)).await.ok()?;
            answer.await.ok()
        };
        self.while_leased(ask).await?.ok_or_else(lapsed)?
    }

    async fn follow(&self, id: TransactionId, mut hold: Hold, steps: &mut Steps) {
        let deadline = Instant::now() + self.router.timing.lease;
        let reply = loop {
            match timeout_at(deadline, steps.recv()).await {
                Ok(Some((Step::Amend(writes), reply))) => {
                    let _ = reply.send(hold.amend(&writes).map(|()| Vec::new()));
                }
                Ok(Some((Step::Prepare, reply))) => break reply,
                Ok(Some((_, reply))) => return self.confirm(reply),
                _ => return,
            }
        };
        let both_phases = self.two_phases(id, &hold.shares, &mut hold.room, reply, steps);
        if let Some(reply) = self.unseen(&hold.shares, both_phases).await {
            let _ = reply.send(Ok(Vec::new()));
        }
    }

    /// Logs the intents, and then what is decided. Returns the driver's call, if that told it.
    async fn two_phases(
        &self,
        id: TransactionId,
        shares: &[Share],
        room: &mut Reservation,
        prepared: Reply,
        steps: &mut Steps,
    ) -> Option<Reply> {
        let (mut intended, mut outcomes) = (Vec::new(), Vec::new());
        self.log_all(shares, room, |index, version| {
            let rows = shares[index].decide(version, &mut outcomes);
            let intent = Intent {
                transaction: id.into(),
                rows: rows.iter().cloned().map(Into::into).collect(),
            };
            intended.push(rows);
            vec![shares[index].intent_row(Some(intent))]
        })
        .await;
        let _ = prepared.send(in_order(outcomes));

        let deadline = Instant::now() + self.router.timing.lease;
        let (decision, reply) = loop {
            match timeout_at(deadline, steps.recv()).await {
                Ok(Some((Step::Commit, reply))) => break (Decision::Commit, Some(reply)),
                Ok(Some((Step::Abort, reply))) => break (Decision::Abort, Some(reply)),
                Ok(Some((_, reply))) => self.confirm(reply),
                _ => break (self.settle(id).await, None),
            }
        };
        self.log_all(shares, room, |index, _| {
            let mut rows = if decision == Decision::Commit {
                std::mem::take(&mut intended[index])
            } else {
                Vec::new()
            };
            rows.push(shares[index].intent_row(None));
            rows
        })
        .await;
        if decision == Decision::Commit {
            self.adopt_rules_of(shares);
        }
        reply
    }

    fn adopt_rules_of(&self, shares: &[Share]) {
        new_rules(shares).into_iter().for_each(|rules| self.buckets.adopt(rules.clone()));
    }

    fn confirm(&self, reply: Reply) {
        let _ = reply.send(self.buckets.check_lease().map(|()| Vec::new()));
    }

    /// Aborts a transaction whose driver has gone silent, unless it has committed.
    async fn settle(&self, id: TransactionId) -> Decision {
        let problem = Problem::default();
        loop {
            match decisions::decide(&self.volume, id, Decision::Abort).await {
                Ok(decision) => return decision,
                Err(error) => problem.report(&error),
            }
            sleep(self.router.timing.retry()).await;
        }
    }

    /// Runs `work` while nobody can read the keys that are written, or those whose rules change.
    async fn unseen<T>(&self, shares: &[Share], work: impl Future<Output = T>) -> T {
        let (old, new) = (self.buckets.rules(), new_rules(shares));
        let trees = new.map(|new| new.visibly_changed_since(&old)).unwrap_or_default();
        if let Some(new) = new.filter(|_| !sabotage::has_removed(Safeguard::Recall)) {
            self.manager.recall_below(&new.contents_changed_since(&old)).await;
        }
        let objects = writes(shares).filter(|write| write.changes_object());
        let addresses = Vec::from_iter(objects.map(|write| &write.address));
        let published = |address: &Address| {
            let share = shares.iter().find(|share| share.bucket.range.contains(address))?;
            share.bucket.buffered_object(address)
        };
        let undecided =
            Vec::from_iter(writes(shares).map(|w| (Mode::Undecided, w.address.clone())));
        let claim = self.buckets.claims.claim_with_trees(undecided, &[], Mode::Undecided, &trees);
        // Readers go on while the holders are told, which may take a lease.
        let veiled = async { (claim.await, work.await) };
        self.manager.write(&addresses, veiled, published, Afterwards::Uncached).await.1
    }

    /// Commits one phase. It waits for the volume, since the other parts would outlast a loss of
    /// this node's memory.
    async fn log_all(
        &self,
        shares: &[Share],
        room: &mut Reservation,
        build: impl FnMut(usize, u64) -> Vec<Row>,
    ) {
        let ticket = self.stage_all(shares, room, build);
        publish(shares, self.log.until_stored(ticket).await);
    }

    /// Stages rows for each share's bucket, all for one entry of the log.
    fn stage_all(
        &self,
        shares: &[Share],
        room: &mut Reservation,
        build: impl FnMut(usize, u64) -> Vec<Row>,
    ) -> Ticket {
        let stores = Vec::from_iter(shares.iter().map(|share| &share.bucket.store));
        BucketStore::stage_together(&self.log, &stores, room, build)
    }
}

fn publish(shares: &[Share], durable: Durable) {
    shares.iter().for_each(|share| share.bucket.store.publish(durable));
}

fn writes(shares: &[Share]) -> impl Iterator<Item = &Write> {
    shares.iter().flat_map(|share| &share.writes).map(|(_, write, _)| write)
}

fn new_rules(shares: &[Share]) -> Option<&Arc<Rules>> {
    writes(shares).find_map(Write::new_rules)
}

type Outcomes = Vec<(usize, Result<Outcome, Error>)>;

impl Share {
    fn decide(&self, version: u64, outcomes: &mut Outcomes) -> Vec<Row> {
        let now_ms = unix_ms();
        let rows = self.writes.iter().flat_map(|(place, write, before)| {
            let (rows, outcome) = self.bucket.decide(write, before.clone(), version, now_ms);
            outcomes.push((*place, outcome));
            rows
        });
        rows.collect()
    }

    fn intent_row(&self, intent: Option<Intent>) -> Row {
        let (_, first, _) = &self.writes[0];
        Row {
            key: rows::intent_key(&first.address),
            value: intent.map(|intent| intent.to_row_value()),
        }
    }
}

fn in_order(mut outcomes: Outcomes) -> Result<Vec<Outcome>, Error> {
    outcomes.sort_by_key(|(place, _)| *place);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}
