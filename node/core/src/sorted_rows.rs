//! The rows of a flush, in order of key. They stay where they lie, and only their offsets are sorted.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::row_list::row_at;
use crate::rows::{FLUSHED_ROW_BYTES, Row};
use crate::{RowList, RowRef};

/// A row of a list, with the start of its key. Most comparisons end there, and need not read the row.
#[derive(Clone, Copy)]
pub struct Position {
    prefix: u64,
    offset: u32,
}

impl Position {
    /// The row at an offset.
    #[inline]
    pub fn of(rows: &RowList, offset: u32) -> Self {
        Self { prefix: prefix_of(rows.at(offset as usize).key), offset }
    }

    /// Its key.
    #[inline]
    pub fn key(self, rows: &RowList) -> &[u8] {
        rows.at(self.offset as usize).key
    }

    /// Compares the keys of two rows.
    #[inline]
    pub fn compare(self, other: Self, rows: &RowList) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| self.key(rows).cmp(other.key(rows)))
    }

    /// Whether its key is less than this one.
    #[inline]
    pub fn is_before(self, key: &[u8], rows: &RowList) -> bool {
        self.prefix.cmp(&prefix_of(key)).then_with(|| self.key(rows).cmp(key)).is_lt()
    }
}

#[inline]
pub(crate) fn prefix_of(key: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|index| key.get(index).copied().unwrap_or_default());
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(padded))
}

/// One change to each of some rows, in order of key.
pub struct SortedRows {
    encoded: Bytes,
    positions: Vec<Position>,
}

/// Lets rows share the memory of their list.
struct Encoded<T>(T);

impl<T: AsRef<RowList>> AsRef<[u8]> for Encoded<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0.as_ref().0
    }
}

impl SortedRows {
    /// The rows at some offsets of a list. Of two changes to one row, the later counts.
    pub fn new(owner: impl AsRef<RowList> + Send + 'static, mut offsets: Vec<u32>) -> Self {
        let list = owner.as_ref();
        // The rows are then read as they lie in memory.
        offsets.sort_unstable();
        let mut positions = Vec::from_iter(offsets.into_iter().map(|at| Position::of(list, at)));
        positions.sort_unstable_by(|a, b| a.compare(*b, list).then(b.offset.cmp(&a.offset)));
        positions.dedup_by(|a, b| a.compare(*b, list).is_eq());
        Self { encoded: Bytes::from_owner(Encoded(owner)), positions }
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.positions.len()
    }

    /// The memory that flushing them takes.
    pub fn flush_bytes(&self) -> usize {
        self.encoded.len() + self.count() * FLUSHED_ROW_BYTES
    }

    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = RowRef<'_>> {
        self.positions.iter().map(|position| row_at(&self.encoded, position.offset as usize))
    }

    /// The key or the value of one of these rows, without a copy.
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.encoded.slice_ref(part)
    }
}

impl FromIterator<Row> for SortedRows {
    fn from_iter<T: IntoIterator<Item = Row>>(rows: T) -> Self {
        let (mut list, mut offsets) = (RowList::default(), Vec::new());
        for row in rows {
            offsets.push(list.end() as u32);
            list.push_row(row);
        }
        Self::new(Box::new(list), offsets)
    }
}
