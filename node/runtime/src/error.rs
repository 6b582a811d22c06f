//! Why a request failed, and the gRPC status or the Redis reply that says so.

use atoll_api::limits::OverLimit;
use atoll_api::{Reason, net};
use atoll_core::{Malformed, Rejection};
use atoll_placement::KeyTooLong;
use atoll_resp::Refusal;
use tonic::{Code, Status};

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request can never succeed.
    #[error("{0}")]
    Invalid(String),
    /// The directories, or the user's rights, are not as it needs them to be.
    #[error("{1}")]
    Refused(Reason, String),
    /// It may succeed later, here or at a new owner.
    #[error("{0}")]
    Unavailable(String),
    /// A transfer cannot go on, but may be started again.
    #[error("{0}")]
    Aborted(String),
    /// What it needs from the volume cannot be read.
    #[error("{0}")]
    Damaged(String),
}

impl Error {
    /// The process ends before it can answer.
    pub fn stopping() -> Self {
        Self::Unavailable("the node is stopping".into())
    }

    /// A request id has come with two different writes.
    pub fn reused_request_id() -> Self {
        Self::Invalid("the request id was used for another kind of write".into())
    }

    /// An owner's word that a key has to be followed first. Only a transaction passes it on.
    pub fn linked(key: &[u8]) -> Self {
        Rejection::Linked(key.to_vec().into()).into()
    }

    /// Following a key's links does not end.
    pub fn link_loop(key: &[u8]) -> Self {
        Rejection::LinkLoop(key.to_vec().into()).into()
    }

    /// Whether this is what [`Self::linked`] makes.
    pub fn is_linked(&self) -> bool {
        matches!(self, Self::Refused(Reason::Link, _))
    }

    /// The same, for a write that its client cannot safely repeat.
    pub fn of_write(self) -> Self {
        match self {
            Self::Unavailable(cause) => {
                Self::Unavailable(format!("the write may or may not have been made: {cause}"))
            }
            other => other,
        }
    }

    /// What this failure of a write means if an earlier try had no answer.
    pub fn after_no_answer(self) -> Self {
        match self {
            Self::Unavailable(_) => self,
            Self::Refused(reason, _) if reason.settles_write() => self,
            other => Self::in_doubt(other),
        }
    }

    /// A write had no answer, and `failure` keeps this node from learning how it ended.
    pub fn in_doubt(failure: impl std::fmt::Display) -> Self {
        Self::Unavailable(format!("a try had no answer, and a later one failed: {failure}"))
    }

    /// Whether a write that has failed with this may take effect all the same, even later.
    pub fn leaves_write_in_doubt(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Aborted(_))
    }

    /// What a peer's status means. `peer` names it.
    pub fn from_peer(peer: &str, status: &Status) -> Self {
        let message = status.message().to_owned();
        match status.code() {
            _ if net::is_transport_failure(status) => {
                Self::Unavailable(format!("cannot reach {peer}: {}", net::reason(status)))
            }
            _ if let Some(reason) = Reason::of(status) => Self::Refused(reason, message),
            Code::InvalidArgument => Self::Invalid(message),
            Code::Aborted => Self::Aborted(message),
            Code::DataLoss => Self::Damaged(message),
            _ => Self::Unavailable(message),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => Self::invalid_argument(message),
            Error::Refused(reason, message) => reason.status(message),
            Error::Unavailable(message) => Self::unavailable(message),
            Error::Aborted(message) => Self::aborted(message),
            Error::Damaged(message) => Self::data_loss(message),
        }
    }
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        use Rejection::*;
        let message = rejection.to_string();
        match rejection {
            Malformed(_) => Self::Damaged(message),
            Linked(_) => Self::Refused(Reason::Link, message),
            ReadOnly(_) => Self::Refused(Reason::ReadOnly, message),
            Moved | RulesChanged | RenameUnderWay | BatchGivenUp | TooManyWaiters => {
                Self::Unavailable(message)
            }
            MustGiveWay | UploadLapsed => Self::Aborted(message),
            LinkLoop(_) | LockReleased | LockQueueFull(_) => Self::Invalid(message),
        }
    }
}

impl From<OverLimit> for Error {
    fn from(error: OverLimit) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<KeyTooLong> for Error {
    fn from(error: KeyTooLong) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<&Error> for Refusal {
    fn from(error: &Error) -> Self {
        match error {
            Error::Refused(Reason::Forbidden, message) => Self::coded("NOPERM", message),
            Error::Refused(Reason::Full, message) => Self::coded("OOM", message),
            other => Self::new(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_try_with_no_answer_only_a_refusal_with_a_receipt_stands() {
        let refused = |reason| Error::Refused(reason, "the cause".into());
        assert!(matches!(refused(Reason::ReadOnly).after_no_answer(), Error::Refused(..)));
        let others =
            [Error::Invalid, Error::Aborted, Error::Damaged].map(|e| e("the cause".into()));
        for error in others.into_iter().chain([refused(Reason::Forbidden)]) {
            let error = error.after_no_answer();
            assert!(matches!(&error, Error::Unavailable(why) if why.ends_with("the cause")));
        }
    }
}
