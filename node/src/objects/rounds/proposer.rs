//! Has the owners of a batch propose their shares, and commits it if all vote for it.
//!
//! A ballot is aborted as soon as one owner refuses it or is slow to vote. So nothing stays proposed
//! at the other owners while the batch waits for that one, and their other clients go on.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::Ballot;
use atoll_engine::batch::{Batch, Trial};
use atoll_engine::proposals::Vote;
use atoll_placement::{Address, NodeId, Place, Table};
use atoll_resp::{Replies, Split};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::decider::Decider;
use crate::metrics::NodeMetrics;
use crate::owner::Owner;
use crate::router::{Route, Router, no_owner};
use crate::transport::Share;

/// After so many ballots a batch is declined, and runs as a transaction. That queues for its keys,
/// and so cannot starve.
const MAX_BALLOTS: u32 = 24;
/// A ballot that has waited for an owner counts as so many of those.
const WAIT_BALLOTS: u32 = 4;
/// An owner may take this many times as long to vote as they usually do.
const PATIENCE: u32 = 4;

/// A batch, divided among the owners that a table gives its keys.
struct Plan {
    split: Split,
    owners: Vec<NodeId>,
    shares: Vec<Share>,
}

/// How one ballot has ended.
enum Ending {
    Done(Trial),
    /// The next ballot needs a number above this.
    Again(u64),
    /// These owners have voted `Busy`, or with none, one has been slow.
    Waited(Vec<NodeId>),
}

pub(crate) struct Proposer {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    pub(in crate::objects) decider: Arc<Decider>,
    /// The moving average of the time until all owners have voted.
    pub(in crate::objects) usual_wait: Mutex<Duration>,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Proposer {
    /// After an error the batch has not committed. If this future is dropped, it may have.
    pub(crate) async fn run(&self, batch: &Batch) -> Result<Trial, Error> {
        let (mut spent, mut above, mut waits) = (0, 0, 0);
        while spent < MAX_BALLOTS {
            let Some(plan) = Plan::of(batch, &self.router.tables.current())? else { break };
            match self.poll(batch, plan, above, waits).await? {
                Ending::Done(Trial::Declined) => break,
                Ending::Done(trial) => return Ok(trial),
                Ending::Again(number) => (spent, above) = (spent + 1, number),
                Ending::Waited(busy) => {
                    (spent, waits) = (spent + WAIT_BALLOTS, waits + 1);
                    Box::pin(self.await_turns(batch, &busy)).await?;
                }
            }
            self.metrics.ballots_repeated.inc();
        }
        self.metrics.ballots_declined.inc();
        Ok(Trial::Declined)
    }

    /// Runs one ballot. Each of the batch's earlier `waits` doubles the time that its owners get.
    async fn poll(
        &self,
        batch: &Batch,
        plan: Plan,
        above: u64,
        waits: u32,
    ) -> Result<Ending, Error> {
        let (Plan { split, owners, shares }, began) = (plan, Instant::now());
        let poll = self.decider.begin(owners.clone(), above);
        let (ballot, is_whole) = (poll.ballot, owners.len() == 1);
        let ask = |(index, (share, owner)): (usize, (Share, &NodeId))| {
            let vote = self.vote_of(*owner, share, ballot, is_whole);
            async move { (index, vote.await) }
        };
        let mut votes =
            FuturesUnordered::from_iter(shares.into_iter().zip(&owners).enumerate().map(ask));
        let (mut replies, mut bases) = (vec![Replies::default(); owners.len()], Vec::new());
        let first_refusal = async {
            while let Some((index, vote)) = votes.next().await {
                let Ok(Vote::Yes { replies: own, bases: more }) = vote else {
                    return Some((index, vote));
                };
                replies[index] = own;
                bases.extend(more);
            }
            None
        };
        let refusal = timeout(self.patience(waits), first_refusal).await;
        if let Ok(None) = refusal {
            self.note_wait(began);
            let Some(replies) = split.join(&replies, batch.terms.protocol) else {
                return Ok(Ending::Done(Trial::Declined));
            };
            if !poll.commit(bases).await {
                return Ok(Ending::Again(0));
            }
            self.metrics.ballots_committed.inc();
            return Ok(Ending::Done(Trial::Replied(replies)));
        }

        drop(poll);
        let (was_slow, mut refusals) = (refusal.is_err(), Vec::from_iter(refusal.ok().flatten()));
        while let Some((index, vote)) = votes.next().await {
            if matches!(vote, Ok(Vote::Yes { .. }) | Err(_)) {
                // It may have made its proposal only after the abort had reached it.
                self.decider.abort(ballot, &[owners[index]]);
            }
            if !matches!(vote, Ok(Vote::Yes { .. })) {
                refusals.push((index, vote));
            }
        }
        if was_slow {
            self.note_wait(began);
        }
        ending_of(refusals.into_iter().map(|(index, vote)| (owners[index], vote)), was_slow)
    }

    async fn vote_of(
        &self,
        owner: NodeId,
        share: Share,
        ballot: Ballot,
        is_whole: bool,
    ) -> Result<Vote, Error> {
        let send = async |route| match route {
            Route::Here => {
                Box::pin(self.owner.voter.propose(&share.into(), ballot, is_whole)).await
            }
            Route::To(peer) => peer.batches.propose(share, ballot, is_whole).await,
        };
        self.router.at_node(Some(owner), send).await
    }

    async fn await_turns(&self, batch: &Batch, busy: &[NodeId]) -> Result<(), Error> {
        let Some(plan) = Plan::of(batch, &self.router.tables.current())? else { return Ok(()) };
        let shares =
            plan.owners.into_iter().zip(plan.shares).filter(|(owner, _)| busy.contains(owner));
        let waits = Vec::from_iter(shares.map(|(owner, share)| self.await_turn(owner, share)));
        try_join_all(waits).await.map(drop)
    }

    async fn await_turn(&self, owner: NodeId, share: Share) -> Result<(), Error> {
        let send = async |route| match route {
            Route::Here => self.owner.voter.await_turn(&share.into()).await,
            Route::To(peer) => peer.batches.await_turn(share).await,
        };
        self.router.at_node(Some(owner), send).await
    }

    /// It stays below a lease, after which the owners would void the ballot.
    fn patience(&self, waits: u32) -> Duration {
        let timing = self.router.timing;
        let first = timing.heartbeat().max(*self.usual_wait.lock() * PATIENCE);
        (first * (1 << waits)).min(timing.lease - timing.renewal())
    }

    fn note_wait(&self, began: Instant) {
        let usual = &mut *self.usual_wait.lock();
        *usual = (*usual * 15 + began.elapsed().min(self.router.timing.lease / 2)) / 16;
    }
}

impl Plan {
    /// Returns nothing if one of its commands needs keys of several owners at once.
    fn of(batch: &Batch, table: &Table) -> Result<Option<Self>, Error> {
        let mut owners = Vec::new();
        let mut part_of = |key: &Bytes| {
            let owner = table
                .bucket_at(&Address { hash: Place::unchecked(key).hash, key: key.clone() })
                .owner;
            owners.iter().position(|known| *known == owner).unwrap_or_else(|| {
                owners.push(owner);
                owners.len() - 1
            })
        };
        let Some((split, parts)) = Split::of(&batch.commands, &mut part_of) else {
            return Ok(None);
        };
        let share = |commands| Share { commands, watched: Vec::new(), terms: batch.terms };
        let mut shares = Vec::from_iter(parts.into_iter().map(share));
        for read in &batch.watched {
            let part = part_of(&read.address.key);
            shares.resize_with(shares.len().max(part + 1), || share(Vec::new()));
            shares[part].watched.push(read.clone());
        }
        let owners = owners.into_iter().collect::<Option<_>>().ok_or_else(no_owner)?;
        Ok(Some(Self { split, owners, shares }))
    }
}

/// What follows from the votes against a ballot. One that no further ballot would change comes first.
fn ending_of(
    refusals: impl Iterator<Item = (NodeId, Result<Vote, Error>)>,
    was_slow: bool,
) -> Result<Ending, Error> {
    let (mut above, mut busy, mut outage) = (0, Vec::new(), None);
    for (owner, vote) in refusals {
        match vote {
            Ok(Vote::Interrupted) => return Ok(Ending::Done(Trial::Interrupted)),
            Ok(Vote::Declined | Vote::Yes { .. }) => return Ok(Ending::Done(Trial::Declined)),
            Ok(Vote::Again(number)) => above = above.max(number),
            Ok(Vote::Busy) => busy.push(owner),
            Err(error @ Error::Unavailable(_)) => outage = Some(error),
            Err(error) => return Err(error),
        }
    }
    match outage {
        Some(error) => Err(error),
        None if was_slow || !busy.is_empty() => Ok(Ending::Waited(busy)),
        None => Ok(Ending::Again(above)),
    }
}
