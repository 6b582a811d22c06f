//! Small helpers for what the commands print.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use atoll_client::ObjectInfo;
use atoll_placement::Escape;
use serde_json::{Map, Value};

/// Writes a line to standard error. Unlike `eprintln!`, it survives a closed pipe.
pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// A count with its noun, such as "1 node" or "3 nodes".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rows in aligned columns.
pub(crate) fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("   ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub(crate) fn timestamp(time: SystemTime) -> String {
    // RFC 3339 ends with the year 9999.
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.min(last)).to_string()
}

/// Bytes as a string for JSON, which loses nothing. It is escaped like all other output, but for
/// the line ends and tabs that JSON can write itself.
pub(crate) fn json_text(bytes: &[u8]) -> String {
    let is_own = |byte: &u8| matches!(byte, b'\n' | b'\r' | b'\t');
    let text = |part: &[u8]| match part.split_last() {
        Some((last, rest)) if is_own(last) => format!("{}{}", rest.escaped(), char::from(*last)),
        _ => part.escaped().to_string(),
    };
    bytes.split_inclusive(is_own).map(text).collect()
}

/// `NAME=VALUE`, where the first `=` ends the name.
pub(crate) fn attribute_text(name: &[u8], value: &[u8]) -> String {
    format!("{}={}", name.escaped().to_string().replace('=', r"\x3D"), value.escaped())
}

pub(crate) fn attributes_as_json(info: &ObjectInfo) -> Map<String, Value> {
    info.attributes.iter().map(|(name, value)| (json_text(name), json_text(value).into())).collect()
}
