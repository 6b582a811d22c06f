//! Stored rows that jobs have asked for.
//!
//! A row is read from the store outside the sequencer. Meanwhile another job may overwrite it, and
//! that commit may be flushed and leave the buffer. The first job would then find nothing in the
//! buffer, and use its outdated row. So rows that leave the buffer replace those that were fetched.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use crate::buffer::Frozen;

/// Names the rows of one job until they are released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FetchId(u64);

/// By key. The outer `None` is a row that has not arrived, and the inner one a row that is absent.
pub(crate) type Fetched = HashMap<Bytes, Option<Option<Bytes>>>;

#[derive(Default)]
pub(crate) struct Fetches {
    last_id: u64,
    all: BTreeMap<FetchId, Fetched>,
}

impl Fetches {
    /// Begins to track rows that are not in the buffer. It gives `id` a value if that has none.
    pub(crate) fn begin(&mut self, id: &mut Option<FetchId>, keys: impl Iterator<Item = Bytes>) {
        self.last_id += 1;
        let rows = self.all.entry(*id.get_or_insert(FetchId(self.last_id))).or_default();
        keys.for_each(|key| _ = rows.entry(key).or_default());
    }

    pub(crate) fn supply(&mut self, id: FetchId, key: &[u8], value: Option<Bytes>) {
        if let Some(row) = self.all.get_mut(&id).and_then(|rows| rows.get_mut(key)) {
            row.get_or_insert(value);
        }
    }

    pub(crate) fn get(&self, id: FetchId) -> Option<&Fetched> {
        self.all.get(&id)
    }

    pub(crate) fn end(&mut self, id: FetchId) {
        self.all.remove(&id);
    }

    /// Call it when flushed commits leave the buffer.
    pub(crate) fn update(&mut self, flushed: &Frozen) {
        for (key, known) in self.all.values_mut().flatten() {
            if let Some(row) = flushed.get(key) {
                *known = Some(row.value.map(Bytes::copy_from_slice));
            }
        }
    }
}
