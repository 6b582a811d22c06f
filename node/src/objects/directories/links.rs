//! Where links lead.

use atoll_engine::rules::Rules;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

/// A key or a path after following links, for a user who needs a right at both ends.
pub(crate) fn follow_for(
    rules: &Rules,
    rights: &Rights,
    right: Right,
    asked: &Bytes,
) -> Result<Bytes, Error> {
    rights.check(right, asked)?;
    let real = rules.follow(asked)?;
    rights.check_via(right, asked, &real).map(|()| real)
}
