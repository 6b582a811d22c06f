//! Checks and completes the parts of a write that its client chooses.

use atoll_api::{limits, v1};
use atoll_core::stored::Attribute;
use atoll_placement::Escape;
use atoll_runtime::Error;
use bytes::Bytes;

pub(crate) fn in_order_of_name(attributes: Vec<v1::Attribute>) -> Result<Vec<Attribute>, Error> {
    limits::check_attributes(&attributes)?;
    let mut attributes = Vec::from_iter(attributes.into_iter().map(Attribute::from));
    attributes.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(twice) = attributes.windows(2).find(|pair| pair[0].name == pair[1].name) {
        let name = twice[0].name.escaped();
        return Err(Error::Invalid(format!("the attribute `{name}` is given twice")));
    }
    Ok(attributes)
}

/// This node retries too, so a write needs an id even if its client gave none.
pub(crate) fn request_id_or_new(given: Bytes) -> Result<Bytes, Error> {
    limits::check_request_id(&given)?;
    Ok(if given.is_empty() { Bytes::copy_from_slice(&rand::random::<[u8; 16]>()) } else { given })
}
