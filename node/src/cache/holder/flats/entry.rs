//! A flat key's page in one allocation: a header, the key, and the record.

use std::ops::Range;

use crate::cache::Position;

const GRANTED: Range<usize> = 0..8;
const USED_AT: Range<usize> = 8..16;
const KEY_BYTES: Range<usize> = 16..18;
const ORIGIN: Range<usize> = 18..20;
const USES: usize = 20;
const FLAGS: usize = 21;
const HEADER_BYTES: usize = 22;
/// The allocator's header and rounding, and a share of a table that is half full.
const OVERHEAD_BYTES: usize = 52;

#[derive(Clone, Copy)]
pub(super) enum Flag {
    Duplicate = 1,
    /// The key is being written, so the record says nothing.
    Hidden = 2,
    /// It has been chosen for eviction.
    Leaving = 4,
}

pub(super) struct Entry(Box<[u8]>);

impl Entry {
    /// No record is empty, so an empty one stands for none.
    pub(super) fn new(key: &[u8], record: Option<&[u8]>, granted: Position, origin: u16) -> Self {
        let mut header = [0; HEADER_BYTES];
        header[GRANTED].copy_from_slice(&granted.0.to_ne_bytes());
        header[KEY_BYTES].copy_from_slice(&(key.len() as u16).to_ne_bytes());
        let mut entry = Self([&header, key, record.unwrap_or_default()].concat().into());
        entry.set_origin(origin);
        entry
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.0[HEADER_BYTES..self.key_end()]
    }

    pub(super) fn record(&self) -> Option<&[u8]> {
        Some(&self.0[self.key_end()..]).filter(|record| !record.is_empty())
    }

    pub(super) fn set_record(&mut self, record: Option<&[u8]>) {
        let (key_end, record) = (self.key_end(), record.unwrap_or_default());
        match self.0.len() == key_end + record.len() {
            true => self.0[key_end..].copy_from_slice(record),
            false => self.0 = [&self.0[..key_end], record].concat().into(),
        }
    }

    pub(super) fn granted(&self) -> Position {
        Position(u64::from_ne_bytes(self.field(GRANTED)))
    }

    pub(super) fn origin(&self) -> u16 {
        u16::from_ne_bytes(self.field(ORIGIN))
    }

    pub(super) fn set_origin(&mut self, origin: u16) {
        self.0[ORIGIN].copy_from_slice(&origin.to_ne_bytes());
    }

    /// How often it was used, and when last.
    pub(super) fn usage(&self) -> (u8, u64) {
        (self.0[USES], u64::from_ne_bytes(self.field(USED_AT)))
    }

    pub(super) fn set_usage(&mut self, uses: u8, used_at: u64) {
        self.0[USES] = uses;
        self.0[USED_AT].copy_from_slice(&used_at.to_ne_bytes());
    }

    pub(super) fn is(&self, flag: Flag) -> bool {
        self.0[FLAGS] & flag as u8 != 0
    }

    pub(super) fn set(&mut self, flag: Flag, is_set: bool) {
        self.0[FLAGS] = (self.0[FLAGS] & !(flag as u8)) | if is_set { flag as u8 } else { 0 };
    }

    pub(super) fn cost_bytes(&self) -> usize {
        self.0.len() + OVERHEAD_BYTES
    }

    fn key_end(&self) -> usize {
        HEADER_BYTES + usize::from(u16::from_ne_bytes(self.field(KEY_BYTES)))
    }

    fn field<const N: usize>(&self, range: Range<usize>) -> [u8; N] {
        self.0[range].try_into().expect("a field has the size of its type")
    }
}

/// What a page of this many bytes would cost, at most.
pub(in crate::cache::holder) fn cost_bytes(heap_bytes: usize) -> usize {
    HEADER_BYTES + heap_bytes + OVERHEAD_BYTES
}
