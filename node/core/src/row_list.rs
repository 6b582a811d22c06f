//! Changes to rows, laid end to end in the encoding that the log stores them in.
//!
//! A write encodes its rows once. The same bytes are then the bucket's buffer, and are copied as
//! they are into the next entry of the log.

use std::ops::Range;

use atoll_placement::Address;
use bytes::BufMut;
use prost::Message;
use prost::encoding::{decode_varint, encode_varint, encoded_len_varint};

use crate::ballot::PROPOSED_VERSION;
use crate::rows::{Kind, ROW_FORMAT, Row};
use crate::stored::Record;

// The fields `Commit.rows`, `Row.key` and `Row.value` of `stored.proto`, with their wire type.
const ROW_TAG: u8 = 3 << 3 | 2;
const KEY_TAG: u8 = 1 << 3 | 2;
const VALUE_TAG: u8 = 2 << 3 | 2;
/// The same for `Record.version`, which is the first field of a record.
const VERSION_TAG: u8 = 1 << 3;

/// A change to one row, borrowed from a [`RowList`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowRef<'a> {
    /// The row's key, which is never empty.
    pub key: &'a [u8],
    /// What the row holds afterwards. Without a value the row is deleted.
    pub value: Option<&'a [u8]>,
}

/// Changes to rows, in order. A row is named by the offset at which it starts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RowList(pub(crate) Vec<u8>);

impl RowList {
    /// Adds a change.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.push_key(&[key], value.map(<[u8]>::len));
        self.0.extend_from_slice(value.unwrap_or_default());
    }

    /// Adds a change that has been built elsewhere.
    pub fn push_row(&mut self, row: Row) {
        self.push(&row.key, row.value.as_deref());
    }

    /// Adds a change to the record of an object, an entry or a marker. It allocates nothing.
    pub fn push_record(&mut self, kind: Kind, address: &Address, record: Option<&Record>) {
        let key = [&[kind as u8][..], &address.hash.to_be_bytes(), &address.key];
        self.push_key(&key, record.map(|record| 1 + record.encoded_len()));
        if let Some(record) = record {
            self.0.put_u8(ROW_FORMAT);
            record.encode_raw(&mut self.0);
        }
    }

    /// Adds a row of a proposal. An object's record gets the version of the commit.
    pub fn push_proposed(&mut self, RowRef { key, value }: RowRef<'_>, version: u64) {
        let record = value.filter(|_| key[0] == Kind::Object as u8);
        match record
            .and_then(|row| row.strip_prefix(&[ROW_FORMAT, VERSION_TAG, PROPOSED_VERSION as u8]))
        {
            Some(rest) => {
                self.push_key(&[key], Some(2 + encoded_len_varint(version) + rest.len()));
                self.0.extend_from_slice(&[ROW_FORMAT, VERSION_TAG]);
                encode_varint(version, &mut self.0);
                self.0.extend_from_slice(rest);
            }
            None => self.push(key, value),
        }
    }

    /// Adds the rows of another list that start in a range of offsets.
    pub fn extend_from(&mut self, other: &Self, offsets: Range<usize>) {
        self.0.extend_from_slice(other.encoded(offsets));
    }

    /// Writes all of a row but the bytes of its value.
    #[inline]
    fn push_key(&mut self, key_parts: &[&[u8]], value_bytes: Option<usize>) {
        let field_bytes = |bytes: usize| 1 + encoded_len_varint(bytes as u64) + bytes;
        let key_bytes = key_parts.iter().map(|part| part.len()).sum();
        self.push_tag(ROW_TAG, field_bytes(key_bytes) + value_bytes.map_or(0, field_bytes));
        self.push_tag(KEY_TAG, key_bytes);
        key_parts.iter().for_each(|part| self.0.extend_from_slice(part));
        if let Some(bytes) = value_bytes {
            self.push_tag(VALUE_TAG, bytes);
        }
    }

    #[inline]
    fn push_tag(&mut self, tag: u8, bytes: usize) {
        self.0.push(tag);
        match bytes {
            0..0x80 => self.0.push(bytes as u8),
            _ => encode_varint(bytes as u64, &mut self.0),
        }
    }

    /// The offset that the next row will get.
    #[inline]
    pub fn end(&self) -> usize {
        self.0.len()
    }

    /// Removes the rows from an offset on.
    pub fn truncate(&mut self, offset: usize) {
        self.0.truncate(offset);
    }

    /// The row at an offset.
    #[inline]
    pub fn at(&self, offset: usize) -> RowRef<'_> {
        row_at(&self.0, offset)
    }

    /// The rows that start in a range of offsets, each with its own.
    #[inline]
    pub fn within(&self, offsets: Range<usize>) -> impl Iterator<Item = (usize, RowRef<'_>)> {
        let (end, mut rest) = (offsets.end, &self.0[offsets]);
        std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| (end - rest.len(), take_row(&mut rest)))
        })
    }

    /// All rows.
    pub fn iter(&self) -> impl Iterator<Item = RowRef<'_>> {
        self.within(0..self.end()).map(|(_, row)| row)
    }

    /// The rows in a range of offsets, as the field `rows` of a commit.
    #[inline]
    pub fn encoded(&self, offsets: Range<usize>) -> &[u8] {
        &self.0[offsets]
    }
}

#[inline]
pub(crate) fn row_at(encoded: &[u8], offset: usize) -> RowRef<'_> {
    take_row(&mut &encoded[offset..])
}

#[inline]
fn take_row<'a>(rest: &mut &'a [u8]) -> RowRef<'a> {
    try_take_row(rest).expect("a list holds only what it has encoded")
}

#[inline]
pub(crate) fn try_take_row<'a>(rest: &mut &'a [u8]) -> Option<RowRef<'a>> {
    let mut row = take_field(rest, ROW_TAG)?;
    let key = take_field(&mut row, KEY_TAG).filter(|key| !key.is_empty())?;
    let value = if row.is_empty() { None } else { Some(take_field(&mut row, VALUE_TAG)?) };
    Some(RowRef { key, value })
}

/// Most lengths take one byte or two, and reading those in place is several times as fast.
#[inline(always)]
fn take_field<'a>(rest: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    let (bytes, after) = match *rest.strip_prefix(&[tag])? {
        [low @ 0..0x80, ref after @ ..] => (usize::from(low), after),
        [low, high @ 0..0x80, ref after @ ..] => {
            (usize::from(low & 0x7f) | usize::from(high) << 7, after)
        }
        ref long => {
            let mut after = long;
            (decode_varint(&mut after).ok()? as usize, after)
        }
    };
    let field;
    (field, *rest) = after.split_at_checked(bytes)?;
    Some(field)
}

#[cfg(test)]
mod tests {
    use atoll_placement::BucketId;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::log::encode_commit;
    use crate::rows::{RowValue, object_key};
    use crate::stored::LogEntry;

    fn rows() -> impl Strategy<Value = Vec<Row>> {
        let bytes = |least| prop::collection::vec(any::<u8>(), least..200);
        let row = (bytes(1), prop::option::of(bytes(0)));
        let row =
            row.prop_map(|(key, value)| Row { key: key.into(), value: value.map(Into::into) });
        prop::collection::vec(row, 0..8)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn rows_read_back_from_the_list_and_from_a_log_entry(rows in rows(), bucket: u64, version: u64) {
            let mut list = RowList::default();
            rows.iter().for_each(|row| list.push_row(row.clone()));
            let borrowed = rows.iter().map(|row| RowRef { key: &row.key, value: row.value.as_deref() });
            prop_assert!(list.iter().eq(borrowed));
            prop_assert!(list.within(0..list.end()).all(|(offset, row)| list.at(offset) == row));

            let mut entry = Vec::new();
            encode_commit(&mut entry, BucketId(bucket), version, list.encoded(0..list.end()));
            let commit = LogEntry::decode(&entry[..]).unwrap().commits.remove(0);
            prop_assert_eq!((commit.bucket, commit.version), (bucket, version));
            prop_assert_eq!(Vec::from_iter(commit.rows.into_iter().map(Row::from)), rows);
        }
    }

    #[test]
    fn a_record_that_is_encoded_in_place_or_was_proposed_gives_the_usual_row() {
        let address = Address::of(b"d/key").unwrap();
        let record = Record { version: 300, value: vec![7; 200].into(), ..Record::default() };
        let (mut in_place, mut usual) = (RowList::default(), RowList::default());
        in_place.push_record(Kind::Object, &address, Some(&record));
        usual.push(&object_key(&address), Some(&record.to_row_value()));
        assert_eq!(in_place, usual);

        let (mut proposed, mut committed) = (RowList::default(), RowList::default());
        let record = Record { version: PROPOSED_VERSION, ..record };
        proposed.push_record(Kind::Object, &address, Some(&record));
        committed.push_proposed(proposed.at(0), 300);
        assert_eq!(committed, usual);
    }
}
