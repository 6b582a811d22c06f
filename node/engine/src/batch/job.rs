//! Runs a batch whose keys this node owns all of: on its latest rows, into one entry of its log.
//!
//! Batches on one hot key see each other's staged rows. So they share appends, and none meets a
//! conflict.

use atoll_core::{Rejection, rows};
use bytes::Bytes;

use super::model::{Batch, Key, Trial};
use super::workspace::{Workspace, oversized};
use crate::markers::imply_directory;
use crate::receipts::{note_of_replies, push_note};
use crate::turn::{At, Job, Obstacle, Turn};
use crate::write::{Action, Before, Write, decide};

/// An owner declines a batch that brings, reads, writes or answers more.
pub const MAX_BATCH_BYTES: usize = 512 << 10;

/// A batch at its owner.
pub struct BatchJob<'a> {
    /// What is to run.
    pub batch: &'a Batch,
    /// Unless it is empty, a batch that changes anything leaves its replies in a receipt at its first
    /// key. A batch whose sender has left a receipt there first is refused.
    pub request_id: &'a [u8],
    /// For random replies.
    pub seed: u64,
}

impl Job for BatchJob<'_> {
    type Output = Trial;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Trial, Obstacle> {
        let (keys, rules, now_ms) = (&self.batch.keys, turn.context.rules, turn.context.now_ms);
        turn.buckets.prefetch(keys.iter().map(|key| &key.address));
        let mut buckets = Vec::with_capacity(keys.len());
        for key in keys {
            buckets.push(admit(turn, key)?);
        }
        let receipt = keys.first().zip(buckets.first()).filter(|_| !self.request_id.is_empty());
        if let Some((first, at)) = receipt
            && turn.receipt(*at, &first.address, self.request_id)?.is_some()
        {
            return Err(Rejection::BatchGivenUp.into());
        }
        for read in self.batch.absences() {
            let bucket = turn.buckets.place_of(&read.address).map(|at| turn.bucket(At(at)).key);
            if !bucket
                .is_some_and(|own| turn.absences.has_lasted(own, &read.address.key, read.version))
            {
                return Ok(Trial::Interrupted);
            }
        }
        let mut workspace = Workspace::new(self.batch).under(rules, now_ms);
        if !look_up(turn, &mut workspace, &buckets)? {
            return Ok(decline(turn));
        }
        turn.check_prepared()?;
        let replies = match workspace.run(MAX_BATCH_BYTES, now_ms, self.seed) {
            Trial::Replied(replies) => replies,
            other => return Ok(other),
        };

        let mut has_written = false;
        for ((key, slot), at) in keys.iter().zip(&mut workspace.slots).zip(&buckets) {
            let mut write = match slot.action() {
                Action::Keep => continue,
                action => Write::unrecorded(&key.address, action),
            };
            if oversized(&mut write).is_some() {
                return Ok(decline(turn));
            }
            let (record, inherited) = (slot.record.take(), rules.inherited(&key.address.key));
            let (version, rows) = turn.draft(*at);
            decide(
                &write,
                Before { record, inherited, ..Before::default() },
                version,
                now_ms,
                rows,
            )?;
            has_written = true;
        }
        if let Some((first, at)) = receipt.filter(|_| has_written) {
            let note = note_of_replies(&replies);
            push_note(turn.draft(*at).1, &first.address, self.request_id, note, now_ms);
        }
        Ok(Trial::Replied(replies))
    }
}

/// Refuses a key that the rules forbid, and sees to the directory that it may imply.
fn admit(
    turn: &mut Turn,
    Key { address, is_written, may_be_new, .. }: &Key,
) -> Result<At, Obstacle> {
    let (at, rules) = (turn.enter(address)?, turn.context.rules);
    turn.check_renamed(&address.key)?;
    if rules.is_linked(&address.key) {
        return Err(Rejection::Linked(address.key.clone()).into());
    } else if *is_written {
        rules.check_writable(&address.key)?;
    }
    if *may_be_new && address.key.contains(&b'/') {
        imply_directory(turn, at, address)?;
    }
    Ok(at)
}

/// Fills in the records that matter. Returns whether they are few enough.
fn look_up(turn: &mut Turn, workspace: &mut Workspace, buckets: &[At]) -> Result<bool, Obstacle> {
    let (batch, mut bytes) = (workspace.batch, 0);
    for (index, (key, at)) in batch.keys.iter().zip(buckets).enumerate() {
        // A large value that is overwritten has to be given up, and a link to be followed.
        if key.is_read || turn.bucket(*at).may_hold_blobs {
            // The row counts as it is stored, since all of it is fetched even if Redis has purged it.
            let row = turn.row(*at, rows::object_key(&key.address));
            bytes += row.as_ref().map_or(0, Bytes::len);
            if bytes > MAX_BATCH_BYTES {
                return Ok(false);
            }
            workspace.fill(index, turn.record_in(row, &key.address)?)?;
        }
    }
    Ok(true)
}

/// The batch is too large whatever the rows that it still lacks, and nothing is done.
fn decline(turn: &mut Turn) -> Trial {
    turn.abandon();
    Trial::Declined
}
