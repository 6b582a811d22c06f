//! Reading an object's stored record.

use atoll_api::Malformed;
use atoll_api::internal::Record;
use atoll_api::v1::ObjectInfo;
use bytes::Bytes;

use crate::cache::{Content, Source};
use crate::clock::unix_ms;
use crate::storage::rows::RowValue;

/// The outcome of looking an object up.
pub(crate) struct Found {
    pub(crate) record: Option<Record>,
    pub(crate) source: Source,
}

/// The record in a row, unless there is none or it has expired.
pub(super) fn live(content: Content) -> Result<Option<Record>, Malformed> {
    let record = content.map(Record::from_row_value).transpose()?;
    Ok(record.filter(|record| record.expires_at_ms.is_none_or(|expiry| expiry > unix_ms())))
}

/// The version of the object in a row, or 0 if there is none.
pub(super) fn version(content: Content) -> Result<u64, Malformed> {
    Ok(live(content)?.map_or(0, |record| record.version))
}

pub(crate) fn info_of(key: Bytes, record: &Record) -> ObjectInfo {
    ObjectInfo {
        key,
        version: record.version,
        size: record.blob.as_ref().map_or(record.value.len() as u64, |blob| blob.size),
        attributes: record.attributes.clone(),
        modified_at_ms: record.modified_at_ms,
        expires_at_ms: record.expires_at_ms,
    }
}

/// Copies a record out of its page or block, which would otherwise stay in memory with it.
pub(super) fn detached(mut record: Record) -> Record {
    let attributes = record.attributes.iter_mut().flat_map(|a| [&mut a.name, &mut a.value]);
    for bytes in attributes.chain([&mut record.value]) {
        *bytes = Bytes::copy_from_slice(bytes);
    }
    record
}
