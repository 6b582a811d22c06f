//! The rows of a bucket: their keys and their values.
//!
//! A key is a kind, then an address. Each kind is a SlateDB segment of its own, so receipts never
//! slow a scan of objects, and each segment can be cut at any address.

use std::ops::Bound;

use atoll_api::Malformed;
use atoll_api::internal::{Intent, LockQueue, LooseBlob, Receipt, Record, Rules};
use atoll_placement::{Address, AddressRange, Role};
use bytes::{BufMut, Bytes};
use prost::Message;

use super::blobs::{Blob, BlobId};

/// The first byte of every value.
pub(crate) const ROW_FORMAT: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    Marker = b'd',
    Entry = b'e',
    /// Says that the object's value is a blob, or that it is a link. It has no content.
    HeldBlob = b'h',
    Intent = b'i',
    Lock = b'k',
    LooseBlob = b'l',
    /// Says that an object or an entry has a long key. It is a record with nothing but the expiry.
    LongKey = b'n',
    Object = b'o',
    Receipt = b'r',
    /// Says that a directory's parent may lack its entry. It has no content.
    Unlisted = b'u',
    /// The one row that has no address. It is the last kind, so that a merge can cut it off.
    Rules = b'z',
}

/// A key beyond this length is long. Stored data depends on it.
pub(crate) const LONG_KEY_BYTES: usize = 512;

pub(crate) const RULES_KEY: &[u8] = &[Kind::Rules as u8];

impl From<Role> for Kind {
    fn from(role: Role) -> Self {
        match role {
            Role::Object => Self::Object,
            Role::Entry => Self::Entry,
            Role::Marker => Self::Marker,
        }
    }
}

/// A change to one row. Without a value it deletes the row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    pub(crate) key: Bytes,
    pub(crate) value: Option<Bytes>,
}

/// The row keys from `start` up to, but without, `end`.
pub(crate) type RowRange = std::ops::Range<Bytes>;

pub(crate) fn object_key(address: &Address) -> Bytes {
    plain_key(Kind::Object as u8, address)
}

/// The key of the object, the entry or the marker that has an address.
pub(crate) fn record_key(address: &Address) -> Bytes {
    plain_key(Kind::from(Role::at(address)) as u8, address)
}

/// The change that says whether the parent of a marker's directory may lack its entry.
pub(crate) fn unlisted_row(marker: &Address, is_unlisted: bool) -> Row {
    let value = is_unlisted.then_some(Bytes::from_static(&[ROW_FORMAT]));
    Row { key: plain_key(Kind::Unlisted as u8, marker), value }
}

/// The change that goes with a change of the record at an address, if that has a long key.
pub(crate) fn long_key_row(address: &Address, record: Option<&Record>) -> Option<Row> {
    let expiry = |own: &Record| Record { expires_at_ms: own.expires_at_ms, ..Record::default() };
    (address.key.len() > LONG_KEY_BYTES).then(|| Row {
        key: plain_key(Kind::LongKey as u8, address),
        value: record.map(|record| expiry(record).to_row_value()),
    })
}

/// The rows of the long keys from an address on.
pub(crate) fn long_keys_from(address: &Address) -> RowRange {
    plain_key(Kind::LongKey as u8, address)..all_of(Kind::LongKey).end
}

fn plain_key(kind: u8, address: &Address) -> Bytes {
    [&[kind][..], &address.hash.to_be_bytes(), &address.key].concat().into()
}

/// The object's own key in the key of its row.
pub(super) fn key_in(row_key: &[u8]) -> &[u8] {
    row_key.get(9..).unwrap_or_default()
}

/// The address in a key that has nothing after it.
pub(crate) fn address_in(row_key: &Bytes) -> Result<Address, Malformed> {
    let hash =
        row_key.get(1..9).and_then(|hash| hash.try_into().ok()).ok_or(Malformed("row key"))?;
    Ok(Address { hash: u64::from_be_bytes(hash), key: Bytes::copy_from_slice(&row_key[9..]) })
}

pub(crate) fn record_range(role: Role, range: &AddressRange) -> RowRange {
    let key = |address| plain_key(Kind::from(role) as u8, address);
    key(&range.start)..range.end.as_ref().map_or_else(|| all_of(role.into()).end, key)
}

pub(crate) fn all_of(kind: Kind) -> RowRange {
    Bytes::from(vec![kind as u8])..Bytes::from(vec![kind as u8 + 1])
}

/// The keys of one kind's rows for a range of addresses.
pub(super) fn bounds_of(kind: u8, range: &AddressRange) -> (Bound<Bytes>, Bound<Bytes>) {
    const PLAIN: [Kind; 5] =
        [Kind::Marker, Kind::Entry, Kind::LongKey, Kind::Object, Kind::Unlisted];
    if kind == Kind::Rules as u8 {
        return (Bound::Unbounded, Bound::Unbounded);
    }
    let first_key = |address: &Address| match PLAIN.iter().any(|plain| *plain as u8 == kind) {
        true => plain_key(kind, address),
        false => suffixed_key(kind, address, &[]),
    };
    let end = range.end.as_ref().map_or(Bound::Unbounded, |end| Bound::Excluded(first_key(end)));
    (Bound::Included(first_key(&range.start)), end)
}

pub(crate) fn receipt_key(address: &Address, request_id: &[u8]) -> Bytes {
    suffixed_key(Kind::Receipt as u8, address, request_id)
}

pub(crate) fn loose_blob_key(address: &Address, blob: BlobId) -> Bytes {
    suffixed_key(Kind::LooseBlob as u8, address, &blob.0)
}

/// The change that says whether an object holds a blob, or is a link.
pub(crate) fn held_blob_row(address: &Address, is_held: bool) -> Row {
    let value = is_held.then_some(Bytes::from_static(&[ROW_FORMAT]));
    Row { key: suffixed_key(Kind::HeldBlob as u8, address, &[]), value }
}

/// `address` is the first that the transaction writes in the bucket.
pub(crate) fn intent_key(address: &Address) -> Bytes {
    suffixed_key(Kind::Intent as u8, address, &[])
}

pub(crate) fn lock_key(address: &Address) -> Bytes {
    suffixed_key(Kind::Lock as u8, address, &[])
}

/// Escapes and ends the key, so that rows sort by address whatever their suffix.
fn suffixed_key(kind: u8, address: &Address, suffix: &[u8]) -> Bytes {
    let mut key = Vec::with_capacity(11 + address.key.len() + suffix.len());
    key.put_u8(kind);
    key.put_u64(address.hash);
    for &byte in &address.key {
        key.put_u8(byte);
        if byte == 0 {
            key.put_u8(0xff);
        }
    }
    key.put_u16(0);
    key.put_slice(suffix);
    key.into()
}

/// A message that is stored as a row's value.
pub(crate) trait RowValue: Message + Default {
    fn to_row_value(&self) -> Bytes {
        let mut value = Vec::with_capacity(1 + self.encoded_len());
        value.put_u8(ROW_FORMAT);
        self.encode_raw(&mut value);
        value.into()
    }

    fn from_row_value(value: Bytes) -> Result<Self, Malformed> {
        if value.first() != Some(&ROW_FORMAT) {
            return Err(Malformed("row: its format is not one that this release reads"));
        }
        Self::decode(value.slice(1..)).map_err(|_| Malformed("row"))
    }
}

impl RowValue for Record {}
impl RowValue for Receipt {}
impl RowValue for LooseBlob {}
impl RowValue for Intent {}
impl RowValue for LockQueue {}
impl RowValue for Rules {}

/// The large value of a row, if it is an object that has one.
pub(crate) fn blob_in(key: &[u8], value: &Bytes) -> Result<Option<Blob>, Malformed> {
    if key.first() != Some(&(Kind::Object as u8)) {
        return Ok(None);
    }
    Record::from_row_value(value.clone())?.blob.map(Blob::try_from).transpose()
}

/// When a row stops counting, so that compaction can remove it.
pub(crate) fn expires_at_ms(key: &[u8], value: &Bytes) -> Option<u64> {
    match *key.first()? {
        kind if kind == Kind::Object as u8 || kind == Kind::LongKey as u8 => {
            Record::from_row_value(value.clone()).ok()?.expires_at_ms
        }
        kind if kind == Kind::Receipt as u8 => {
            Some(Receipt::from_row_value(value.clone()).ok()?.expires_at_ms)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_sort_by_address_whatever_follows_it() {
        let keys: [&[u8]; 6] = [b"", b"\0", b"a", b"a\0", b"a\0\0", b"a1"];
        let addresses = keys.map(|key| Address { hash: 7, key: key.into() });
        for pair in addresses.windows(2) {
            assert!(object_key(&pair[0]) < object_key(&pair[1]));
            assert!(receipt_key(&pair[0], &[0xff; 64]) < receipt_key(&pair[1], &[]));
            assert_eq!(address_in(&object_key(&pair[0])).unwrap(), pair[0]);
        }
    }
}
