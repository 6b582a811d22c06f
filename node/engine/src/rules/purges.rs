//! A *purge* is what Redis's `FLUSHALL` and `FLUSHDB` make: one change of the rules hides every
//! object below a directory, and a sweep then deletes them.
//!
//! An object is *purged* if its era is before the generation of a purge above it. Its owner shows
//! it to every reader and writer as an object that has expired.

use std::collections::BTreeMap;

use atoll_core::rows::RowValue;
use atoll_core::stored::Record;
use atoll_placement::{Address, Role};
use bytes::Bytes;

use super::paths::at_and_above;

/// The directories whose purged objects have not all been deleted, each with the generation of its
/// last purge.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Purges(pub BTreeMap<Bytes, u64>);

impl Purges {
    /// Whether no object is hidden.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The directories that were purged after a generation.
    pub fn since(&self, generation: u64) -> impl Iterator<Item = Bytes> {
        self.0.iter().filter(move |(_, own)| **own > generation).map(|(path, _)| path.clone())
    }

    /// The record in an object's row, if that is purged.
    pub fn purged(&self, key: &[u8], row: &Bytes) -> Option<Record> {
        let last = at_and_above(&self.0, key).map(|(_, generation)| *generation).max()?;
        Record::from_row_value(row.clone()).ok().filter(|record| record.era < last)
    }

    /// [`Self::apply`] for the row of an object, an entry or a marker.
    pub fn apply_at(&self, address: &Address, row: Bytes) -> Bytes {
        match !self.is_empty() && Role::at(address) == Role::Object {
            true => self.apply(&address.key, row),
            false => row,
        }
    }

    /// An object's row as all but the sweep see it. It keeps what a write over it has to give up.
    pub fn apply(&self, key: &[u8], row: Bytes) -> Bytes {
        let Some(Record { version, blob, link, .. }) = self.purged(key, &row) else { return row };
        Record { version, blob, link, expires_at_ms: Some(0), ..Record::default() }.to_row_value()
    }
}
