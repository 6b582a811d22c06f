//! The errors that make a caller read the rules again, and try once more.

use atoll_core::Rejection;
use atoll_runtime::Error;

pub(crate) fn rules_changed() -> Error {
    Rejection::RulesChanged.into()
}

/// Makes [`MustGiveWay`](atoll_core::Rejection::MustGiveWay) a reason to try again.
pub(crate) fn try_again(error: Error) -> Error {
    if let Error::Aborted(why) = error { Error::Unavailable(why) } else { error }
}
