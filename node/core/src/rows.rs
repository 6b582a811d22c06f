//! The rows of a bucket: their keys and their values.
//!
//! A key is a kind, then an address. Each kind is a SlateDB segment of its own, so receipts never
//! slow a scan of objects, and each segment can be cut at any address.

use std::ops::Bound;

use atoll_placement::{Address, AddressRange, Role};
use bytes::{BufMut, Bytes};
use prost::Message;

use crate::Malformed;
use crate::blobs::{Blob, BlobId};
use crate::stored::{CellShape, Intent, LockQueue, LooseBlob, Receipt, Record, Rules, log_entry};

/// The first byte of every value.
pub const ROW_FORMAT: u8 = 1;

/// What a row is. It is the first byte of the row's key.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// How a range of hashes is divided into packs. Only a bucket's store sees this kind.
    Layout = b'L',
    /// Small objects of neighbouring hashes, stored together. Only a bucket's store sees this kind.
    Pack = b'P',
    /// A directory, as its own owner knows it.
    Marker = b'd',
    /// A directory, as its parent lists it.
    Entry = b'e',
    /// Says that the object's value is a blob, or that it is a link. It has no content.
    HeldBlob = b'h',
    /// The writes of a transaction that is prepared and not yet decided.
    Intent = b'i',
    /// The holders of a key's lock, and those who wait for it.
    Lock = b'k',
    /// A large value that is to be deleted unless an object comes to hold it.
    LooseBlob = b'l',
    /// Says that an object or an entry has a long key. It is a record with nothing but the expiry.
    LongKey = b'n',
    /// An object's record.
    Object = b'o',
    /// The outcome of a request, kept so that a retry does not take effect again.
    Receipt = b'r',
    /// Says that a directory's parent may lack its entry. It has no content.
    Unlisted = b'u',
    /// The one row that has no address. It is the last kind, so that a merge can cut it off.
    Rules = b'z',
}

/// A key beyond this length is long. Stored data depends on it.
pub const LONG_KEY_BYTES: usize = 512;

/// The key of a bucket's copy of the rules.
pub const RULES_KEY: &[u8] = &[Kind::Rules as u8];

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
pub struct Row {
    /// Its kind, its address, and for some kinds a suffix.
    pub key: Bytes,
    /// What the row holds afterwards.
    pub value: Option<Bytes>,
}

impl From<Row> for log_entry::Row {
    fn from(Row { key, value }: Row) -> Self {
        Self { key, value }
    }
}

impl From<log_entry::Row> for Row {
    fn from(log_entry::Row { key, value }: log_entry::Row) -> Self {
        // The copies let the buffer of the whole entry go.
        let copy = |bytes: &[u8]| Bytes::copy_from_slice(bytes);
        Self { key: copy(&key), value: value.as_deref().map(copy) }
    }
}

/// The row keys from `start` up to, but without, `end`.
pub type RowRange = std::ops::Range<Bytes>;

/// The first changes that a bucket's buffer has in a range. A scan lays them over the stored rows.
#[derive(Debug, Default, PartialEq)]
pub struct Overlay {
    /// In order of key.
    pub rows: Vec<Row>,
    /// The first key that was left out.
    pub cut_at: Option<Bytes>,
}

/// What a row takes beyond its bytes in a bucket's buffer, for its encoding and its indexes.
pub const BUFFERED_ROW_BYTES: usize = 48;
/// What a row takes beyond its bytes while it passes through SlateDB's batch and memtable.
pub const FLUSHED_ROW_BYTES: usize = 256;

impl Row {
    /// The memory that the row takes while it is flushed.
    pub fn flush_bytes(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len) + FLUSHED_ROW_BYTES
    }
}

/// A change for a commit that is to change nothing but its bucket's version. SlateDB takes no empty
/// batch, so this deletes a row that cannot exist.
pub fn no_change() -> Row {
    Row { key: Bytes::from_static(&[Kind::Intent as u8]), value: None }
}

/// The key of an object's record.
pub fn object_key(address: &Address) -> Bytes {
    plain_key(Kind::Object as u8, address)
}

/// The same, in place of what `key` holds.
#[inline]
pub fn write_object_key(key: &mut Vec<u8>, address: &Address) {
    key.clear();
    key.reserve(9 + address.key.len());
    key.put_u8(Kind::Object as u8);
    key.put_u64(address.hash);
    key.put_slice(&address.key);
}

/// The key of the object, the entry or the marker that has an address.
pub fn record_key(address: &Address) -> Bytes {
    plain_key(Kind::from(Role::at(address)) as u8, address)
}

/// The change that says whether the parent of a marker's directory may lack its entry.
pub fn unlisted_row(marker: &Address, is_unlisted: bool) -> Row {
    let value = is_unlisted.then_some(Bytes::from_static(&[ROW_FORMAT]));
    Row { key: plain_key(Kind::Unlisted as u8, marker), value }
}

/// The change that goes with a change of the record at an address, if that has a long key.
pub fn long_key_row(address: &Address, record: Option<&Record>) -> Option<Row> {
    let expiry = |own: &Record| Record { expires_at_ms: own.expires_at_ms, ..Record::default() };
    (address.key.len() > LONG_KEY_BYTES).then(|| Row {
        key: plain_key(Kind::LongKey as u8, address),
        value: record.map(|record| expiry(record).to_row_value()),
    })
}

/// The rows of the long keys from an address on.
pub fn long_keys_from(address: &Address) -> RowRange {
    plain_key(Kind::LongKey as u8, address)..all_of(Kind::LongKey).end
}

fn plain_key(kind: u8, address: &Address) -> Bytes {
    [&[kind][..], &address.hash.to_be_bytes(), &address.key].concat().into()
}

/// The object's own key in the key of its row.
#[inline]
pub fn key_in(row_key: &[u8]) -> &[u8] {
    row_key.get(9..).unwrap_or_default()
}

/// The address in a key that has nothing after it.
pub fn address_in(row_key: &Bytes) -> Result<Address, Malformed> {
    let hash =
        row_key.get(1..9).and_then(|hash| hash.try_into().ok()).ok_or(Malformed("row key"))?;
    Ok(Address { hash: u64::from_be_bytes(hash), key: Bytes::copy_from_slice(&row_key[9..]) })
}

/// The rows of the objects, the entries or the markers in a range of addresses.
pub fn record_range(role: Role, range: &AddressRange) -> RowRange {
    let key = |address| plain_key(Kind::from(role) as u8, address);
    key(&range.start)..range.end.as_ref().map_or_else(|| all_of(role.into()).end, key)
}

/// Every row of one kind.
pub fn all_of(kind: Kind) -> RowRange {
    Bytes::from(vec![kind as u8])..Bytes::from(vec![kind as u8 + 1])
}

/// The keys of one kind's rows for a range of addresses.
pub fn bounds_of(kind: u8, range: &AddressRange) -> (Bound<Bytes>, Bound<Bytes>) {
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

/// The key of the outcome of a request that wrote to an address.
pub fn receipt_key(address: &Address, request_id: &[u8]) -> Bytes {
    suffixed_key(Kind::Receipt as u8, address, request_id)
}

/// The key of the row that lists a large value for deletion.
pub fn loose_blob_key(address: &Address, blob: BlobId) -> Bytes {
    suffixed_key(Kind::LooseBlob as u8, address, &blob.0)
}

/// The change that says whether an object holds a blob, or is a link.
pub fn held_blob_row(address: &Address, is_held: bool) -> Row {
    let value = is_held.then_some(Bytes::from_static(&[ROW_FORMAT]));
    Row { key: suffixed_key(Kind::HeldBlob as u8, address, &[]), value }
}

/// `address` is the first that the transaction writes in the bucket.
pub fn intent_key(address: &Address) -> Bytes {
    suffixed_key(Kind::Intent as u8, address, &[])
}

/// The key of the head of the queue at an address's lock.
pub fn lock_key(address: &Address) -> Bytes {
    suffixed_key(Kind::Lock as u8, address, &[])
}

/// The key of an entry of that queue which has a row of its own.
pub fn lock_entry_key(address: &Address, place: u64) -> Bytes {
    suffixed_key(Kind::Lock as u8, address, &place.to_be_bytes())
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
pub trait RowValue: Message + Default {
    /// The message after the byte that gives its format.
    fn to_row_value(&self) -> Bytes {
        let mut value = Vec::with_capacity(1 + self.encoded_len());
        value.put_u8(ROW_FORMAT);
        self.encode_raw(&mut value);
        value.into()
    }

    /// The reverse. The message shares the memory of `value`.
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
impl RowValue for CellShape {}

/// The large value of a row, if it is an object that has one.
pub fn blob_in(key: &[u8], value: &Bytes) -> Result<Option<Blob>, Malformed> {
    if key.first() != Some(&(Kind::Object as u8)) {
        return Ok(None);
    }
    Record::from_row_value(value.clone())?.blob.map(Blob::try_from).transpose()
}

/// The one field of a [`Record`] that says when it expires. Decoding it copies no value.
#[derive(Message)]
struct RecordExpiry {
    #[prost(uint64, optional, tag = "6")]
    expires_at_ms: Option<u64>,
}

/// When a row stops counting, so that compaction can remove it.
pub fn expires_at_ms(key: &[u8], value: &[u8]) -> Option<u64> {
    let message = value.strip_prefix(&[ROW_FORMAT])?;
    match *key.first()? {
        kind if kind == Kind::Object as u8 || kind == Kind::LongKey as u8 => {
            RecordExpiry::decode(message).ok()?.expires_at_ms
        }
        kind if kind == Kind::Receipt as u8 => Some(Receipt::decode(message).ok()?.expires_at_ms),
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
