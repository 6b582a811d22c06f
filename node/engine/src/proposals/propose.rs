//! Runs an owner's share of a batch, and proposes the rows.

use std::ops::Range;

use atoll_core::rows::Kind;
use atoll_core::{Ballot, PROPOSED_VERSION, RowList};
use atoll_placement::NodeId;
use atoll_resp::Replies;

use super::table::{Claim, Draft, Place, Rank};
use crate::batch::run::{Run, admit};
use crate::batch::{Batch, Trial};
use crate::bucket::BucketKey;
use crate::turn::{Job, Obstacle, Turn};

/// A driver keeps the replies of all owners until it has decided.
const MAX_REPLY_BYTES: usize = 64 << 10;

/// An owner's answer to its share of a batch. Only with `Yes` is there a proposal.
#[derive(Debug, PartialEq)]
pub enum Vote {
    /// The owner commits its share if the driver decides so.
    Yes {
        /// Those of its share.
        replies: Replies,
        /// The driver's own ballots that it builds on. It must not commit unless they do.
        bases: Vec<u64>,
    },
    /// It is to be tried again, under a ballot with a number above this one.
    Again(u64),
    /// It is to be tried again once a transaction, a hand-over or a backup is out of its way.
    Busy,
    /// A watched key has changed.
    Interrupted,
    /// It needs more than this way of running it has.
    Declined,
}

/// One owner's share of a batch. It never has a hold, and any hold on its keys is an obstacle.
pub struct Propose<'a> {
    /// What is to run.
    pub batch: &'a Batch,
    /// Its number is also its rank.
    pub ballot: Ballot,
    /// Whether there is no other share. It then needs no rank, and follows whatever is there.
    pub is_whole: bool,
    /// For random replies.
    pub seed: u64,
}

impl Job for Propose<'_> {
    /// A `Yes` lacks its bases. [`super::Proposals::standing`] has those, when it is time to vote.
    type Output = Vote;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Vote, Obstacle> {
        let (keys, proposals) = (&self.batch.keys, turn.proposals);
        // Whether a watched key has changed would depend on how another proposal ends.
        if self.batch.watched.iter().any(|read| proposals.record(&read.address).is_some()) {
            return Err(Obstacle::Held);
        }
        let mut bases = Vec::from_iter(keys.iter().filter_map(|k| proposals.last_open(&k.address)));
        bases.sort_unstable();
        bases.dedup();
        let (rank, streak) = match self.rank_after(turn, &bases) {
            Ok(standing) => standing,
            Err((number, _)) => return Ok(Vote::Again(number)),
        };

        let mut buckets = Vec::with_capacity(keys.len());
        for key in keys {
            let at = turn.enter_to_propose(&key.address)?;
            admit(turn, at, key)?;
            buckets.push(at);
        }
        let (mut run, replies) = match Run::of(turn, self.batch, &buckets, self.seed)? {
            (run, Trial::Replied(replies)) if replies.bytes.len() <= MAX_REPLY_BYTES => {
                (run, replies)
            }
            (_, Trial::Interrupted) => return Ok(Vote::Interrupted),
            _ => return Ok(Vote::Declined),
        };

        let (mut rows, mut claims) = (RowList::default(), Vec::with_capacity(keys.len()));
        let mut shares = Vec::<(BucketKey, Range<usize>)>::new();
        for (index, (key, at)) in keys.iter().zip(buckets).enumerate() {
            let (bucket, start) = (turn.bucket(at).key, rows.end());
            if !run.write(index, PROPOSED_VERSION, &mut rows)? {
                return Ok(Vote::Declined);
            }
            let record =
                rows.within(start..rows.end()).find(|(_, row)| row.key[0] == Kind::Object as u8);
            let record = record.map(|(offset, _)| offset);
            claims.push(Claim { address: key.address.clone(), record, previous: None });
            match shares.last_mut().filter(|(last, _)| *last == bucket) {
                Some((_, own)) => own.end = rows.end(),
                None => shares.push((bucket, start..rows.end())),
            }
        }
        let ballot = self.ballot;
        turn.notes.proposal = Some(Draft { ballot, rank, streak, bases, claims, rows, shares });
        Ok(Vote::Yes { replies, bases: Vec::new() })
    }
}

impl Propose<'_> {
    /// Its rank and its streak, or else the rank that has overtaken it.
    fn rank_after(&self, turn: &Turn, bases: &[Place]) -> Result<(Rank, u8), Rank> {
        let bases = bases.iter().map(|base| turn.proposals.draft(*base));
        let highest = bases.clone().map(|base| base.rank).max().unwrap_or((0, NodeId(0)));
        match (self.ballot.number, self.ballot.driver) {
            _ if self.is_whole => {
                Ok((highest, bases.map(|base| base.streak).max().unwrap_or(0).saturating_add(1)))
            }
            own if own > highest => Ok((own, 0)),
            _ => Err(highest),
        }
    }
}
