//! Runs a batch on an owner's latest rows. Its job then commits what it has written, or proposes it.

use atoll_core::{Rejection, RowList};
use bytes::Bytes;

use super::model::{Batch, Key, Trial};
use super::workspace::{Workspace, oversized};
use crate::markers::imply_directory;
use crate::turn::{At, Context, Obstacle, Turn};
use crate::write::{Action, Before, Write, decide};

/// An owner declines a batch that brings, reads, writes or answers more.
pub const MAX_BATCH_BYTES: usize = 512 << 10;

/// The objects of a batch after its commands.
pub(crate) struct Run<'a> {
    workspace: Workspace<'a>,
    context: Context<'a>,
}

impl<'a> Run<'a> {
    /// `buckets` has that of each key, which the job has entered and admitted.
    pub(crate) fn of<'t: 'a>(
        turn: &mut Turn<'t>,
        batch: &'a Batch,
        buckets: &[At],
        seed: u64,
    ) -> Result<(Self, Trial), Obstacle> {
        let context = turn.context;
        let mut workspace = Workspace::new(batch).under(context.rules, context.now_ms);
        let trial = if !have_absences_lasted(turn, batch) {
            Trial::Interrupted
        } else if look_up(turn, &mut workspace, buckets)? {
            turn.check_prepared()?;
            workspace.run(MAX_BATCH_BYTES, context.now_ms, seed)
        } else {
            // The batch is too large whatever the rows that it still lacks.
            turn.abandon();
            Trial::Declined
        };
        Ok((Self { workspace, context }, trial))
    }

    /// Adds the rows that change the key at an index, if any. Returns false if its value is too large
    /// for a row.
    pub(crate) fn write(
        &mut self,
        index: usize,
        version: u64,
        rows: &mut RowList,
    ) -> Result<bool, Rejection> {
        let address = &self.workspace.batch.keys[index].address;
        let slot = &mut self.workspace.slots[index];
        let mut write = match slot.action() {
            Action::Keep => return Ok(true),
            action => Write::unrecorded(address, action),
        };
        if oversized(&mut write).is_some() {
            return Ok(false);
        }
        let (record, inherited) = (slot.record.take(), self.context.rules.inherited(&address.key));
        let before = Before { record, inherited, ..Before::default() };
        decide(&write, before, version, self.context.now_ms, rows).map(|_| true)
    }
}

/// Refuses a key that the rules forbid, and sees to the directory that it may imply.
pub(crate) fn admit(
    turn: &mut Turn,
    at: At,
    Key { address, is_written, may_be_new, .. }: &Key,
) -> Result<(), Obstacle> {
    let rules = turn.context.rules;
    turn.check_renamed(&address.key)?;
    if rules.is_linked(&address.key) {
        return Err(Rejection::Linked(address.key.clone()).into());
    } else if *is_written {
        rules.check_writable(&address.key)?;
    }
    if *may_be_new && address.key.contains(&b'/') {
        imply_directory(turn, at, address)?;
    }
    Ok(())
}

/// Whether the keys that were watched while they had no object have had none since.
fn have_absences_lasted(turn: &Turn, batch: &Batch) -> bool {
    batch.absences().all(|read| {
        let bucket = turn.buckets.place_of(&read.address).map(|at| turn.bucket(At(at)).key);
        bucket.is_some_and(|own| turn.absences.has_lasted(own, &read.address.key, read.version))
    })
}

/// Fills in the records that matter. Returns whether they are few enough.
fn look_up(turn: &mut Turn, workspace: &mut Workspace, buckets: &[At]) -> Result<bool, Obstacle> {
    let (batch, mut bytes) = (workspace.batch, 0);
    for (index, (key, at)) in batch.keys.iter().zip(buckets).enumerate() {
        // A large value that is overwritten has to be given up, and a link to be followed.
        if key.is_read || turn.bucket(*at).may_hold_blobs {
            // The row counts as it is stored, since all of it is fetched even if Redis has purged it.
            let row = turn.object_row(*at, &key.address);
            bytes += row.as_ref().map_or(0, Bytes::len);
            if bytes > MAX_BATCH_BYTES {
                return Ok(false);
            }
            workspace.fill(index, turn.record_in(row, &key.address)?)?;
        }
    }
    Ok(true)
}
