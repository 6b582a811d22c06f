//! The order that all objects lie in.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The longest key.
pub const MAX_KEY_BYTES: usize = 1024;

/// A key that is longer than [`MAX_KEY_BYTES`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key is {0} bytes long; the limit is {MAX_KEY_BYTES} bytes")]
pub struct KeyTooLong(pub usize);

/// The directory of a key: the key through its last `/`; else its `{tag}`; else the key itself.
///
/// The slash and the braces are part of the result, so that `a`, `a/b` and `{a}b` lie in three
/// different directories. Stored data depends on this function, so it can never change.
pub fn directory_of(key: &[u8]) -> &[u8] {
    shared_directory_of(key).unwrap_or(key)
}

#[inline]
pub(crate) fn shared_directory_of(key: &[u8]) -> Option<&[u8]> {
    if let Some(slash) = key.iter().rposition(|&byte| byte == b'/') {
        return Some(&key[..=slash]);
    }
    let from_brace = &key[key.iter().position(|&byte| byte == b'{')?..];
    let close = from_brace.iter().position(|&byte| byte == b'}')?;
    (close > 1).then(|| &from_brace[..=close])
}

/// A point in the order of all objects: the hash of a directory, then a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The 64-bit xxh3 of the directory.
    pub hash: u64,
    /// The whole key.
    pub key: Bytes,
}

impl Address {
    /// The address of a key. It holds a copy, so it keeps no larger buffer alive.
    pub fn of(key: &[u8]) -> Result<Self, KeyTooLong> {
        Place::of(key).map(Place::address)
    }

    /// The point before all of a directory's objects.
    pub fn start_of(directory: &[u8]) -> Result<Self, KeyTooLong> {
        Ok(Self::first_with(xxh3_64(checked(directory)?)))
    }

    /// The first point with the given hash.
    pub fn first_with(hash: u64) -> Self {
        Self { hash, key: Bytes::new() }
    }

    /// Whether the key has neither a `/` nor a tag, and so is alone in its directory.
    #[inline]
    pub fn is_flat(&self) -> bool {
        shared_directory_of(&self.key).is_none()
    }

    /// A hash of the whole key, and another for each `seed`.
    #[inline]
    pub fn fingerprint(&self, seed: u64) -> u64 {
        xxh3_64_with_seed(&self.key, seed)
    }

    /// The range that holds this address alone.
    pub fn alone(&self) -> AddressRange {
        let next = Self { hash: self.hash, key: [&self.key[..], &[0]].concat().into() };
        AddressRange { start: self.clone(), end: Some(next) }
    }

    /// The range from here to the end of this directory.
    pub fn rest_of_directory(&self) -> AddressRange {
        AddressRange { start: self.clone(), end: self.hash.checked_add(1).map(Self::first_with) }
    }
}

/// An address whose key is borrowed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place<'a> {
    /// The 64-bit xxh3 of the directory.
    pub hash: u64,
    /// The whole key.
    pub key: &'a [u8],
    /// Whether the key is alone in its directory.
    pub is_flat: bool,
}

impl<'a> Place<'a> {
    /// The place of a key.
    #[inline]
    pub fn of(key: &'a [u8]) -> Result<Self, KeyTooLong> {
        checked(key).map(Self::unchecked)
    }

    /// The same for a key whose length has been checked.
    #[inline]
    pub fn unchecked(key: &'a [u8]) -> Self {
        let directory = shared_directory_of(key);
        Self { hash: xxh3_64(directory.unwrap_or(key)), key, is_flat: directory.is_none() }
    }

    /// Its address, with a copy of the key.
    pub fn address(self) -> Address {
        Address { hash: self.hash, key: Bytes::copy_from_slice(self.key) }
    }

    /// A hash of the whole key, and another for each `seed`.
    #[inline]
    pub fn fingerprint(self, seed: u64) -> u64 {
        xxh3_64_with_seed(self.key, seed)
    }
}

impl<'a> From<&'a Address> for Place<'a> {
    #[inline]
    fn from(address: &'a Address) -> Self {
        Self { hash: address.hash, key: &address.key, is_flat: address.is_flat() }
    }
}

/// Text that is not an address as [`Address`] prints one.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "`{0}` is not an address; write 16 hexadecimal digits, and then those of a key if there is one"
)]
pub struct BadAddressText(String);

/// In hexadecimal: the hash, and then the key.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{}", self.hash, hex::encode(&self.key))
    }
}

impl FromStr for Address {
    type Err = BadAddressText;

    fn from_str(text: &str) -> Result<Self, BadAddressText> {
        let bytes = hex::decode(text).ok();
        let parts = bytes.as_deref().and_then(<[u8]>::split_first_chunk);
        let (hash, key) = parts.ok_or_else(|| BadAddressText(text.into()))?;
        Ok(Self { hash: u64::from_be_bytes(*hash), key: Bytes::copy_from_slice(key) })
    }
}

fn checked(key: &[u8]) -> Result<&[u8], KeyTooLong> {
    if key.len() > MAX_KEY_BYTES { Err(KeyTooLong(key.len())) } else { Ok(key) }
}

/// The addresses from `start` up to, but without, `end`. The default is all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressRange {
    /// The first address.
    pub start: Address,
    /// The first address beyond the range, unless it runs to the very end.
    pub end: Option<Address>,
}

impl AddressRange {
    /// Whether the address lies in the range.
    pub fn contains(&self, address: &Address) -> bool {
        self.start <= *address && self.end.as_ref().is_none_or(|end| address < end)
    }

    /// Whether any address lies in both ranges.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(&other.start) || other.contains(&self.start)
    }

    /// Reads a range from the text of its ends. An empty `end` is the very end.
    pub fn parse(start: &str, end: &str) -> Result<Self, BadAddressText> {
        Ok(Self { start: start.parse()?, end: (!end.is_empty()).then(|| end.parse()).transpose()? })
    }

    /// This range, cut off at `limit` if it reaches beyond.
    pub fn until(self, limit: Option<Address>) -> Self {
        Self { start: self.start, end: self.end.into_iter().chain(limit).min() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_from_its_text() {
        for address in [Address::first_with(7), Address::of(b"a/\0\xff").unwrap()] {
            assert_eq!(address.to_string().parse(), Ok(address));
        }
        for bad in ["", "07", "00000000000000070", "000000000000000é"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_directory_is_the_path_else_the_tag_else_the_key() {
        for (key, directory, flat) in [
            ("a/b/c", "a/b/", false),
            ("/a", "/", false),
            ("a/", "a/", false),
            ("{tag}/b", "{tag}/", false),
            ("user:{7}:name", "{7}", false),
            ("{a}{b}", "{a}", false),
            ("{}a}", "{}a}", true),
            ("a{b", "a{b", true),
            ("plain", "plain", true),
            ("", "", true),
        ] {
            assert_eq!(directory_of(key.as_bytes()), directory.as_bytes(), "{key}");
            assert_eq!(Address::of(key.as_bytes()).unwrap().is_flat(), flat, "{key}");
        }
    }

    #[test]
    fn the_hash_is_the_one_that_stored_data_relies_on() {
        // The published xxh3 value of the empty input.
        assert_eq!(Address::of(b"").unwrap().hash, 0x2d06_8005_38d3_94c2);
    }

    #[test]
    fn a_directory_holds_its_objects_and_not_those_below_it() {
        let directory = Address::start_of(b"a/").unwrap().rest_of_directory();
        assert!(directory.contains(&Address::of(b"a/x").unwrap()));
        assert!(!directory.contains(&Address::of(b"a/x/y").unwrap()));
    }

    #[test]
    fn a_key_over_the_limit_is_refused() {
        assert!(Address::of(&[b'k'; 1024]).is_ok());
        assert_eq!(Address::of(&[b'k'; 1025]), Err(KeyTooLong(1025)));
    }
}
