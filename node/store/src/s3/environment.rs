//! The environment variables that configure the S3 client.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;

/// The variables that are set and not empty.
pub(super) type Environment = BTreeMap<String, String>;

pub(super) fn of_this_process() -> Environment {
    let text = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok().filter(|v| !v.is_empty())?))
    };
    env::vars_os().filter_map(text).collect()
}
