//! Reading an object's stored record.

use atoll_api::v1::ObjectInfo;
use atoll_cache::{Content, Source};
use atoll_core::Malformed;
use atoll_core::rows::{ROW_FORMAT, RowValue};
use atoll_core::stored::Record;
use atoll_placement::Address;
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;

/// The outcome of looking an object up.
pub(crate) struct Found {
    pub(crate) record: Option<Record>,
    pub(crate) source: Source,
    /// The object's own address, if a link has led to it.
    pub(crate) target: Option<Address>,
}

/// The record in a row, unless there is none or it has expired.
pub(crate) fn live(content: Content) -> Result<Option<Record>, Malformed> {
    let record = content.map(Record::from_row_value).transpose()?;
    Ok(record.filter(|record| record.expires_at_ms.is_none_or(|expiry| expiry > unix_ms())))
}

/// The version of the object in a row, or 0 if there is none.
pub(crate) fn version(content: Content) -> Result<u64, Malformed> {
    Ok(live(content)?.map_or(0, |record| record.version))
}

/// The length of an object's value.
pub(crate) fn size(record: &Record) -> u64 {
    record.blob.as_ref().map_or(record.value.len() as u64, |blob| blob.size)
}

/// Reads a row in place, if its record holds its value and has no attributes. The inner `None` is
/// an object that has expired.
#[inline]
pub(crate) fn plain_value(row: &[u8]) -> Option<Option<&[u8]>> {
    // The numbers of the fields, each with its wire type.
    const VERSION: u8 = 1 << 3;
    const VALUE: u8 = 2 << 3 | 2;
    const MODIFIED_AT: u8 = 5 << 3;
    const EXPIRES_AT: u8 = 6 << 3;
    const ERA: u8 = 7 << 3;

    let (mut rest, mut value) = (row.strip_prefix(&[ROW_FORMAT])?, &[][..]);
    while let Some(&tag) = rest.split_off_first() {
        let number = prost::encoding::decode_varint(&mut rest).ok()?;
        match tag {
            VALUE => value = rest.split_off(..number as usize)?,
            EXPIRES_AT if number <= unix_ms() => return Some(None),
            VERSION | MODIFIED_AT | EXPIRES_AT | ERA => {}
            _ => return None,
        }
    }
    Some(Some(value))
}

pub(crate) fn info_of(key: Bytes, record: &Record) -> ObjectInfo {
    ObjectInfo {
        key,
        version: record.version,
        size: size(record),
        attributes: record.attributes.iter().cloned().map(Into::into).collect(),
        modified_at_ms: record.modified_at_ms,
        expires_at_ms: record.expires_at_ms,
        link: record.link.clone().map(Into::into),
        target: None,
    }
}

/// Copies a record out of its page or block, which would otherwise stay in memory with it.
pub(crate) fn detached(mut record: Record) -> Record {
    let attributes = record.attributes.iter_mut().flat_map(|a| [&mut a.name, &mut a.value]);
    let link = record.link.iter_mut().map(|link| &mut link.target);
    for bytes in attributes.chain(link).chain([&mut record.value]) {
        *bytes = Bytes::copy_from_slice(bytes);
    }
    record
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_read_in_place_only_if_that_gives_what_decoding_would() {
        let plain =
            Record { version: 300, value: "v".into(), modified_at_ms: 1, ..Record::default() };
        for (record, expected) in [
            (plain.clone(), Some(Some(&b"v"[..]))),
            (Record { value: Bytes::new(), ..plain.clone() }, Some(Some(b""))),
            (Record { expires_at_ms: Some(u64::MAX), ..plain.clone() }, Some(Some(b"v"))),
            (Record { expires_at_ms: Some(1), ..plain.clone() }, Some(None)),
            (Record { attributes: vec![Default::default()], ..plain.clone() }, None),
            (Record { era: 3, ..plain.clone() }, Some(Some(b"v"))),
            (Record { link: Some(Default::default()), ..plain.clone() }, None),
            (Record { blob: Some(Default::default()), ..plain.clone() }, None),
        ] {
            assert_eq!(plain_value(&record.to_row_value()), expected, "{record:?}");
        }
    }
}
