//! The columns of one search key, for all objects below its directory. No I/O and no clock.
//!
//! An object's *name* is its key without that directory. It has a row, which is found by its name,
//! and a line in each column, which is its cell and then its name.

use std::ops::ControlFlow;

use atoll_core::stored::{Attribute, SearchKey};
use prost::encoding::{decode_varint, encode_varint};

use super::cells;
use super::packed::{Interval, PackedSet};

pub(super) struct Columns {
    pub(super) key: SearchKey,
    /// Each is the name as a cell, the expiry or 0, and the object's cells.
    pub(super) rows: PackedSet,
    pub(super) lines: Vec<PackedSet>,
    /// No row expires before this.
    pub(super) next_expiry_ms: u64,
}

pub(super) struct Row<'a> {
    pub(super) name: Vec<u8>,
    expires_at_ms: u64,
    pub(super) cells: Vec<&'a [u8]>,
}

impl Row<'_> {
    pub(super) fn expiry_ms(&self) -> u64 {
        if self.expires_at_ms == 0 { u64::MAX } else { self.expires_at_ms }
    }
}

impl Columns {
    pub(super) fn new(key: SearchKey) -> Self {
        let lines = key.columns.iter().map(|_| PackedSet::default()).collect();
        Self { key, rows: PackedSet::default(), lines, next_expiry_ms: u64::MAX }
    }

    pub(super) fn bytes(&self) -> usize {
        self.lines.iter().chain([&self.rows]).map(PackedSet::bytes).sum()
    }

    pub(super) fn parse<'a>(&self, mut row: &'a [u8]) -> Row<'a> {
        let name = cells::text_in(cells::take(&mut row, false));
        let expires_at_ms = decode_varint(&mut row).expect("a row has an expiry");
        let cells = self.key.columns.iter().map(|column| cells::take(&mut row, column.number));
        Row { name, expires_at_ms, cells: cells.collect() }
    }

    pub(super) fn row_of(&self, name: &[u8]) -> Option<Vec<u8>> {
        let own = Interval::starting_with(&cells::text(name));
        self.rows.walk(&own, false, |row| ControlFlow::Break(row.to_vec()))
    }

    /// Takes the attributes and the expiry of the object with a key, or that there is none.
    pub(super) fn set(&mut self, key: &[u8], object: Option<(&[Attribute], Option<u64>)>) {
        let Some(name) = key.strip_prefix(&self.key.directory[..]) else { return };
        let new = object.map(|(attributes, expires_at_ms)| {
            self.next_expiry_ms = self.next_expiry_ms.min(expires_at_ms.unwrap_or(u64::MAX));
            let mut row = cells::text(name);
            encode_varint(expires_at_ms.map_or(0, |expiry| expiry.max(1)), &mut row);
            row.extend(cells::of_object(&self.key.columns, attributes).into_iter().flatten());
            row
        });
        let old = self.row_of(name);
        if old != new {
            old.inspect(|old| self.set_row(old, false));
            new.inspect(|new| self.set_row(new, true));
        }
    }

    fn set_row(&mut self, row: &[u8], is_wanted: bool) {
        let Row { name, cells, .. } = self.parse(row);
        for (lines, cell) in self.lines.iter_mut().zip(cells) {
            lines.set(&[cell, &name].concat(), is_wanted);
        }
        self.rows.set(row, is_wanted);
    }

    /// Removes the doomed among up to `count` rows, from `start` on. Returns where to go on.
    pub(super) fn sweep(
        &mut self,
        start: Vec<u8>,
        count: usize,
        mut is_doomed: impl FnMut(&Row) -> bool,
    ) -> Option<Vec<u8>> {
        let (mut doomed, mut left) = (Vec::new(), 0..count);
        let next = self.rows.walk(&Interval { start, end: None }, false, |row| {
            if left.next().is_none() {
                return ControlFlow::Break(cells::take(&mut &row[..], false).to_vec());
            }
            doomed.extend(is_doomed(&self.parse(row)).then(|| row.to_vec()));
            ControlFlow::Continue(())
        });
        doomed.iter().for_each(|row| self.set_row(row, false));
        next
    }
}
