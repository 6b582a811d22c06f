//! Parsers of the values of flags.

use std::ffi::OsString;
use std::ops::Bound;
use std::time::Duration;

use atoll_api::quantity::parse_duration;

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(Duration::ZERO) => {
            Err("write a number above 0 and a unit, such as 500ms, 90s or 7d".into())
        }
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

pub(super) fn attribute(text: OsString) -> Result<(Vec<u8>, Vec<u8>), &'static str> {
    let text = text.as_encoded_bytes();
    let sign = text.iter().position(|byte| *byte == b'=').ok_or("write it as NAME=VALUE")?;
    Ok((text[..sign].into(), text[sign + 1..].into()))
}

pub(super) fn range(text: &str) -> Result<(Bound<u64>, Bound<u64>), &'static str> {
    const FORM: &str =
        "write the first and the last byte, such as 0-99, or 100- for all from there";
    let (first, last) = text.split_once('-').ok_or(FORM)?;
    let first = first.parse().map_err(|_| FORM)?;
    let last = match last {
        "" => return Ok((Bound::Included(first), Bound::Unbounded)),
        last => last.parse().map_err(|_| FORM)?,
    };
    if last < first {
        return Err("the range ends before it starts");
    }
    Ok((Bound::Included(first), Bound::Included(last)))
}
