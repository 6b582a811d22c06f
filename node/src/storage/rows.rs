//! The rows of a bucket: their keys and their values.
//!
//! A key is a kind, then an address. Each kind is a SlateDB segment of its own, so receipts never
//! slow a scan of objects, and each segment can be cut at any address.

use std::ops::Bound;

use atoll_api::Malformed;
use atoll_api::internal::{Intent, LockQueue, LooseBlob, Receipt, Record};
use atoll_placement::{Address, AddressRange};
use bytes::{BufMut, Bytes};
use prost::Message;

use super::blobs::BlobId;

/// The first byte of every value.
pub(crate) const ROW_FORMAT: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// Says that the object's value is a blob. It has no content.
    HeldBlob = b'h',
    Intent = b'i',
    Lock = b'k',
    LooseBlob = b'l',
    Object = b'o',
    Receipt = b'r',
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
    [&[Kind::Object as u8][..], &address.hash.to_be_bytes(), &address.key].concat().into()
}

pub(crate) fn object_address(row_key: &Bytes) -> Result<Address, Malformed> {
    let hash =
        row_key.get(1..9).and_then(|hash| hash.try_into().ok()).ok_or(Malformed("row key"))?;
    Ok(Address { hash: u64::from_be_bytes(hash), key: Bytes::copy_from_slice(&row_key[9..]) })
}

pub(crate) fn object_range(range: &AddressRange) -> RowRange {
    let end = range.end.as_ref().map_or_else(|| all_of(Kind::Object).end, object_key);
    object_key(&range.start)..end
}

pub(crate) fn all_of(kind: Kind) -> RowRange {
    Bytes::from(vec![kind as u8])..Bytes::from(vec![kind as u8 + 1])
}

/// The keys of one kind's rows for a range of addresses.
pub(super) fn bounds_of(kind: u8, range: &AddressRange) -> (Bound<Bytes>, Bound<Bytes>) {
    let first_key = |address: &Address| match kind {
        kind if kind == Kind::Object as u8 => object_key(address),
        kind => suffixed_key(kind, address, &[]),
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

/// The change that says whether an object holds a blob.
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

/// When a row stops counting, so that compaction can remove it.
pub(super) fn expires_at_ms(key: &[u8], value: &Bytes) -> Option<u64> {
    match *key.first()? {
        kind if kind == Kind::Object as u8 => {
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
            assert_eq!(object_address(&object_key(&pair[0])).unwrap(), pair[0]);
        }
    }
}
