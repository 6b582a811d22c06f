//! A flat key's page as bytes: a header, the key, and the record.

use std::ops::Range;

use crate::holder::usage::{Moment, Usage};
use crate::messages::Position;
use crate::standing::Tier;

const LENGTH: Range<usize> = 0..4;
const KEY_BYTES: Range<usize> = 4..6;
const ORIGIN: Range<usize> = 6..8;
const GRANTED: Range<usize> = 8..16;
/// The time of the last use, the credit, and the uses.
const USES: Range<usize> = 16..24;
/// The hops, the tier, and whether it is leaving.
const STANDING: usize = 24;
const FLAGS: usize = 25;
const HEADER_BYTES: usize = 26;
/// A share of a table that is half full, and of a queue.
const SLOT_BYTES: usize = 24;

/// Dead entries may take the live ones' bytes divided by this.
pub(super) const WASTE_DIVISOR: usize = 8;

pub(super) type Header = [u8; HEADER_BYTES];

#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// The key has been written, and the record is outdated.
    Hidden = 1,
    /// The entry has been removed from its table, and its bytes are waste.
    Dead = 2,
}

/// The bytes start with the entry, and may go on after it.
pub(super) struct Entry<B>(pub(super) B);

impl Entry<Header> {
    /// The header alone, as yet for no key.
    pub(super) fn granted_at(position: Position) -> Self {
        let mut header = [0; HEADER_BYTES];
        header[GRANTED].copy_from_slice(&position.0.to_ne_bytes());
        Self(header)
    }

    /// All of an entry with this header. No record is empty, so an empty one stands for none.
    pub(super) fn parts<'a>(
        &'a mut self,
        key: &'a [u8],
        record: Option<&'a [u8]>,
    ) -> [&'a [u8]; 3] {
        let record = record.unwrap_or_default();
        let length = (HEADER_BYTES + key.len() + record.len()) as u32;
        self.0[LENGTH].copy_from_slice(&length.to_ne_bytes());
        self.0[KEY_BYTES].copy_from_slice(&(key.len() as u16).to_ne_bytes());
        [&self.0, key, record]
    }
}

impl<B: AsRef<[u8]>> Entry<B> {
    pub(super) fn header(&self) -> Entry<Header> {
        Entry(self.field(0..HEADER_BYTES))
    }

    pub(super) fn length(&self) -> usize {
        u32::from_ne_bytes(self.field(LENGTH)) as usize
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..self.key_end()]
    }

    pub(super) fn record(&self) -> Option<&[u8]> {
        Some(&self.0.as_ref()[self.key_end()..self.length()]).filter(|record| !record.is_empty())
    }

    pub(super) fn granted(&self) -> Position {
        Position(u64::from_ne_bytes(self.field(GRANTED)))
    }

    pub(super) fn origin(&self) -> u16 {
        u16::from_ne_bytes(self.field(ORIGIN))
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        let (uses, standing) = (u64::from_ne_bytes(self.field(USES)), self.0.as_ref()[STANDING]);
        Usage {
            used_at: Moment(uses >> 16),
            credit: (uses >> 8) as u8,
            uses: uses as u8,
            hops: standing >> 3,
            tier: Tier::ALL[usize::from(standing >> 1 & 3)],
            is_leaving: standing & 1 == 1,
        }
    }

    pub(super) fn is(&self, flag: Flag) -> bool {
        self.0.as_ref()[FLAGS] & flag as u8 != 0
    }

    pub(super) fn cost_bytes(&self) -> usize {
        flat_cost_bytes(self.length() - HEADER_BYTES)
    }

    fn key_end(&self) -> usize {
        HEADER_BYTES + usize::from(u16::from_ne_bytes(self.field(KEY_BYTES)))
    }

    fn field<const N: usize>(&self, range: Range<usize>) -> [u8; N] {
        self.0.as_ref()[range].try_into().expect("a field has the size of its type")
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Entry<B> {
    /// Replaces the record with one of the same length. Returns whether it has that.
    pub(super) fn overwrite(&mut self, record: Option<&[u8]>) -> bool {
        let (old, record) = (self.key_end()..self.length(), record.unwrap_or_default());
        let fits = old.len() == record.len();
        if fits {
            self.0.as_mut()[old].copy_from_slice(record);
        }
        fits
    }

    pub(super) fn set_origin(&mut self, origin: u16) {
        self.0.as_mut()[ORIGIN].copy_from_slice(&origin.to_ne_bytes());
    }

    #[inline]
    pub(super) fn set_usage(&mut self, usage: Usage) {
        let Usage { used_at, credit, uses, hops, tier, is_leaving } = usage;
        let uses = used_at.0 << 16 | u64::from(credit) << 8 | u64::from(uses);
        self.0.as_mut()[USES].copy_from_slice(&uses.to_ne_bytes());
        self.0.as_mut()[STANDING] = hops << 3 | (tier as u8) << 1 | u8::from(is_leaving);
    }

    pub(super) fn set(&mut self, flag: Flag, is_set: bool) {
        let flags = &mut self.0.as_mut()[FLAGS];
        *flags = (*flags & !(flag as u8)) | if is_set { flag as u8 } else { 0 };
    }
}

/// What a key and a record of this length cost, with their share of the arena's waste.
#[inline]
pub fn flat_cost_bytes(bytes: usize) -> usize {
    let length = HEADER_BYTES + bytes;
    length + length / WASTE_DIVISOR + SLOT_BYTES
}
