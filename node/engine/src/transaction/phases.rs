//! The commits of a part whose keys are held, and whose buckets are pinned.

use std::sync::Arc;

use atoll_core::rows::{self, RowValue};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::{Intent, log_entry};
use atoll_core::{Malformed, Rejection, RowList};
use bytes::Bytes;

use crate::bucket::BucketKey;
use crate::rules::Rules;
use crate::turn::{Job, Obstacle, Turn};
use crate::write::{Before, Outcome, Write, decide};

/// One owner's writes of a transaction.
pub struct Part {
    /// In order of address.
    pub shares: Vec<Share>,
}

/// The writes to one bucket.
pub struct Share {
    /// Where they go.
    pub bucket: BucketKey,
    /// Each with its place among those of the part, and the rows that it depends on.
    pub writes: Vec<(usize, Write, Before)>,
    /// The rows of its intent, once it is prepared.
    pub intended: RowList,
}

impl Part {
    /// All its writes.
    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.shares.iter().flat_map(|share| &share.writes).map(|(_, write, _)| write)
    }

    /// The rules that it brings.
    pub fn new_rules(&self) -> Option<&Arc<Rules>> {
        self.writes().find_map(Write::new_rules)
    }

    /// Replaces the writes with others to the same keys, in the same order.
    pub fn amend(&mut self, writes: &[Write]) -> Result<(), Malformed> {
        for (place, held, _) in self.shares.iter_mut().flat_map(|share| &mut share.writes) {
            let write = writes.get(*place).filter(|write| write.address == held.address);
            *held = write.ok_or(Malformed("amendment"))?.clone();
        }
        Ok(())
    }
}

/// Which commit of a part a job makes.
#[derive(Clone)]
pub enum Stage {
    /// The only one, since no other owner takes part.
    Alone,
    /// Logs the rows as an intent of the transaction with this id, and does not show them.
    Prepare(Bytes),
    /// Logs the intended rows, and deletes the intent.
    Commit,
    /// Deletes the intent.
    Abort,
}

/// The outcomes of a part's writes, in their order. Only a stage that decides them has any.
pub type Outcomes = Result<Vec<Outcome>, Rejection>;

/// Makes one commit in each bucket of a part, all for one entry of the log.
pub struct PartJob<'a>(pub &'a mut Part, pub Stage);

impl Job for PartJob<'_> {
    type Output = Outcomes;

    const WAITS_FOR_ROOM: bool = false;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Outcomes, Obstacle> {
        let (Self(part, stage), now_ms, mut outcomes) = (self, turn.context.now_ms, Vec::new());
        for Share { bucket, writes, intended } in &mut part.shares {
            let (version, rows) = turn.draft(turn.pinned(*bucket)?);
            let mut decide_all = |rows: &mut RowList| {
                for (place, write, before) in writes.iter() {
                    outcomes.push((*place, decide(write, before.clone(), version, now_ms, rows)));
                }
            };
            let intent_key = || rows::intent_key(&writes[0].1.address);
            match stage {
                Stage::Alone => decide_all(rows),
                Stage::Prepare(id) => {
                    decide_all(intended);
                    rows.push(&intent_key(), Some(&intent(id, intended).to_row_value()));
                }
                Stage::Abort if !sabotage::has_removed(Safeguard::Abort) => {
                    rows.push(&intent_key(), None)
                }
                Stage::Commit | Stage::Abort => {
                    rows.extend_from(intended, 0..intended.end());
                    rows.push(&intent_key(), None);
                }
            }
        }
        outcomes.sort_by_key(|(place, _)| *place);
        match outcomes.into_iter().map(|(_, outcome)| outcome).collect() {
            // Its other writes must not take effect. A prepared part is aborted by its driver.
            Err(rejection) if matches!(stage, Stage::Alone) => Err(Obstacle::Rejected(rejection)),
            outcomes => Ok(outcomes),
        }
    }
}

fn intent(transaction: &Bytes, rows: &RowList) -> Intent {
    let rows = rows.iter().map(|row| log_entry::Row {
        key: Bytes::copy_from_slice(row.key),
        value: row.value.map(Bytes::copy_from_slice),
    });
    Intent { transaction: transaction.clone(), rows: rows.collect() }
}

/// Ends transactions that a failed owner had prepared in a bucket that is recovering.
pub struct Resolve {
    /// Where they were prepared.
    pub bucket: BucketKey,
    /// The key of each intent's row, with the intent if its transaction has committed.
    pub intents: Vec<(Bytes, Option<Intent>)>,
}

impl Job for Resolve {
    type Output = ();

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let (_, rows) = turn.draft(turn.pinned(self.bucket)?);
        for (key, committed) in &self.intents {
            for row in committed.iter().flat_map(|intent| &intent.rows) {
                rows.push(&row.key, row.value.as_deref());
            }
            rows.push(key, None);
        }
        Ok(())
    }
}
