//! Flushes: one change of the rules hides every object below a directory, and a sweep then deletes
//! them.
//!
//! An object is *flushed* if its era is before the generation of a flush above it. Its owner shows
//! it to every reader and writer as an object that has expired.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_core::rows::RowValue;
use atoll_core::stored::Record;
use atoll_placement::{Address, AddressRange, Role};
use atoll_runtime::Error;
use bytes::Bytes;

use super::rules::at_and_above;
use super::rules_changed;
use crate::objects::{Action, Origin, Owner, Read, Transaction, Verdict, Write};

/// About how much one step of a sweep reads, and so deletes in one commit.
const SWEPT_ROWS: usize = 512;
const SWEPT_BYTES: usize = 512 << 10;

/// The directories whose flushed objects have not all been deleted, each with the generation of its
/// last flush.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::objects) struct Flushes(pub(super) BTreeMap<Bytes, u64>);

impl Flushes {
    pub(in crate::objects) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The directories that were flushed after a generation.
    pub(super) fn since(&self, generation: u64) -> impl Iterator<Item = Bytes> {
        self.0.iter().filter(move |(_, own)| **own > generation).map(|(path, _)| path.clone())
    }

    /// The record in an object's row, if that is flushed.
    fn flushed(&self, key: &[u8], row: &Bytes) -> Option<Record> {
        let last = at_and_above(&self.0, key).map(|(_, generation)| *generation).max()?;
        Record::from_row_value(row.clone()).ok().filter(|record| record.era < last)
    }

    /// An object's row as all but the sweep see it. It keeps what a write over it has to give up.
    pub(in crate::objects) fn apply(&self, key: &[u8], row: Bytes) -> Bytes {
        let Some(Record { version, blob, link, .. }) = self.flushed(key, &row) else { return row };
        Record { version, blob, link, expires_at_ms: Some(0), ..Record::default() }.to_row_value()
    }
}

/// Deletes the flushed objects at the start of a range whose first bucket this node serves. Returns
/// where to go on.
pub(crate) async fn sweep(
    owner: &Arc<Owner>,
    range: AddressRange,
) -> Result<Option<Address>, Error> {
    let bucket = owner.buckets.taking_writes(&range.start).await?;
    let rules = owner.buckets.decided_rules(|_| true).await?;
    let (rows, next) = bucket.scan_rows(Role::Object, range, SWEPT_ROWS, SWEPT_BYTES).await?;
    let origin = Origin::Planned { generation: rules.generation };
    let mut deletes = Transaction { origin, ..Transaction::default() };
    for (key, _) in rows.into_iter().filter(|(key, row)| rules.flushes.flushed(key, row).is_some())
    {
        let address = Role::Object.with_key(key).address();
        let delete = Action::Place { record: None, old_has_moved: false };
        deletes.writes.push(Write::unrecorded(&address, delete));
        // A client may have written the key again since the scan.
        deletes.reads.push(Read { address, version: 0 });
    }
    match owner.commit_alone(deletes).await? {
        Verdict::Changed(_) => Err(rules_changed()),
        Verdict::Valid | Verdict::Committed(_) => Ok(next),
    }
}
