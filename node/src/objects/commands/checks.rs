//! The rights and the limits that commands are held to.

use atoll_engine::batch::Terms;
use atoll_resp::Command;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};

pub(super) fn right_at(command: &Command, place: usize) -> Right {
    if command.writes_at(place) { Right::Write } else { Right::Read }
}

/// Checks the keys that a command names.
pub(crate) fn check_rights(rights: &Rights, command: &Command) -> Result<(), Error> {
    if !rights.are_confined() {
        return Ok(());
    }
    command.key_places().try_for_each(|at| rights.check(right_at(command, at), &command.args[at]))
}

pub(super) fn exceeded(terms: Terms) -> Error {
    Error::Invalid(format!(
        "that reads, writes or returns more than {} bytes, or takes too much work for one \
         instant; send less at once, or give the nodes more memory",
        terms.max_bytes
    ))
}
