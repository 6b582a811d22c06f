//! Runs a batch whose keys this node owns all of: on its latest rows, into one entry of its log.
//!
//! Batches on one hot key see each other's staged rows. So they share appends, and none meets a
//! conflict.

use atoll_core::Rejection;

use super::forwarded::Forwarded;
use super::model::{Batch, Trial};
use super::run::{Run, admit};
use crate::turn::{Job, Obstacle, Turn};

/// A batch at its owner.
pub struct BatchJob<'a> {
    /// What is to run.
    pub batch: &'a Batch,
    /// Set if another node has sent it.
    pub forwarded: Option<&'a Forwarded>,
    /// For random replies.
    pub seed: u64,
}

impl Job for BatchJob<'_> {
    /// Unset if its keys have proposals, which it should follow as one more. Nothing was done then.
    type Output = Option<Trial>;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Option<Trial>, Obstacle> {
        let (keys, proposals) = (&self.batch.keys, turn.proposals);
        if !proposals.is_empty() && keys.iter().any(|key| proposals.may_join(&key.address)) {
            return Ok(None);
        }
        turn.buckets.prefetch(keys.iter().map(|key| &key.address));
        let mut buckets = Vec::with_capacity(keys.len());
        for key in keys {
            let at = turn.enter(&key.address)?;
            admit(turn, at, key)?;
            buckets.push(at);
        }
        if self.forwarded.map_or(Ok(false), |forwarded| forwarded.is_withdrawn(turn))? {
            return Err(Rejection::BatchGivenUp.into());
        }
        let (mut run, replies) = match Run::of(turn, self.batch, &buckets, self.seed)? {
            (run, Trial::Replied(replies)) => (run, replies),
            (_, other) => return Ok(Some(other)),
        };

        let mut has_written = false;
        for (index, at) in buckets.into_iter().enumerate() {
            let (version, rows) = turn.draft(at);
            let start = rows.end();
            if !run.write(index, version, rows)? {
                turn.abandon();
                return Ok(Some(Trial::Declined));
            }
            has_written |= rows.end() > start;
        }
        if let Some(forwarded) = self.forwarded.filter(|_| has_written) {
            forwarded.leave_replies(turn, &replies)?;
        }
        Ok(Some(Trial::Replied(replies)))
    }
}
