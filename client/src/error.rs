//! Why a request failed.

use atoll_api::limits::OverLimit;
use atoll_api::{Reason, headers, net, tls};
use atoll_placement::{Escape, KeyTooLong};
use bytes::Bytes;
use tonic::{Code, Response, Status};

use crate::Version;

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request can never succeed, for instance because it is over a limit. Nothing changed.
    #[error("{0}")]
    Invalid(String),
    /// The write's condition did not hold. Nothing changed.
    #[error("the condition does not hold: {}", current.map_or("there is no such object".into(), |v| format!("the object has version {v}")))]
    Conflict {
        /// The object's version, if there is an object.
        current: Option<Version>,
    },
    /// What a transaction read has changed since. Nothing changed; run it again.
    #[error("`{}` has changed since the transaction read it", key.escaped())]
    Outdated {
        /// One of the keys that have changed.
        key: Bytes,
    },
    /// Waiting for the lock would never end. Release the locks that you hold, and try again.
    #[error("waiting for the lock is a deadlock; release the locks that you hold, and try again")]
    Deadlock,
    /// The key lies in a read-only directory. Nothing changed.
    #[error("{0}")]
    ReadOnly(String),
    /// There is no such directory, or no such object to rename. Nothing changed.
    #[error("{0}")]
    NotFound(String),
    /// The name of a new directory, link or object is taken. Nothing changed.
    #[error("{0}")]
    Exists(String),
    /// The directory is not empty. Nothing changed.
    #[error("{0}")]
    NotEmpty(String),
    /// The password is missing or wrong. Nothing changed.
    #[error("{0}")]
    Denied(String),
    /// The cluster needs TLS, and the client is not set up for it. Only connecting fails with this.
    #[error("{0}")]
    NeedsTls(String),
    /// The endpoint has no TLS, or no certificate that is trusted. Only connecting fails with this.
    #[error("{0}")]
    Handshake(String),
    /// The user has no right to do that. Nothing changed.
    #[error("{0}")]
    Forbidden(String),
    /// The volume has no room for new data. Nothing has changed, and reads and deletes go on.
    #[error("{0}")]
    Full(String),
    /// No answer came within the client's timeout. A write may or may not have taken effect.
    ///
    /// It is the only error that leaves this open. So a write also ends with it if one try had no
    /// answer and a later one was refused, or if something between here and the node has answered.
    #[error("{0}")]
    Unavailable(String),
    /// A large transfer cannot go on, for instance because the object was replaced. Start again.
    #[error("{0}")]
    Interrupted(String),
    /// The volume does not hold what was written. Damaged bytes are never returned.
    #[error("{0}")]
    Damaged(String),
    /// The source of a value could not be read. Nothing changed.
    #[error("cannot read the value")]
    Source(#[from] std::io::Error),
}

impl Error {
    /// What the failure of the first call to the endpoint means.
    pub(crate) fn from_greeting(address: &str, status: &Status) -> Self {
        match Self::from_status(address, status) {
            Some(Self::Unavailable(why)) if tls::is_handshake_failure(status) => {
                Self::Handshake(why)
            }
            Some(Self::Denied(why)) if status.metadata().contains_key(headers::NEEDS_TLS) => {
                Self::NeedsTls(why)
            }
            Some(error) => error,
            None => Self::Invalid(format!(
                "{address} is not an Atoll node: it answered {:?}",
                status.code()
            )),
        }
    }

    /// What a call's failure means. `address` is where it was sent. Unset for a status that the
    /// protocol gives no meaning, such as one from a proxy.
    pub(crate) fn from_status(address: &str, status: &Status) -> Option<Self> {
        let message = status.message().to_owned();
        Some(match status.code() {
            _ if net::is_transport_failure(status) => {
                Self::Unavailable(format!("cannot reach {address}: {}", net::reason(status)))
            }
            _ if let Some(reason) = Reason::of(status) => match reason {
                Reason::ReadOnly => Self::ReadOnly(message),
                Reason::NotFound => Self::NotFound(message),
                Reason::Exists => Self::Exists(message),
                Reason::NotEmpty => Self::NotEmpty(message),
                Reason::Forbidden => Self::Forbidden(message),
                Reason::Full => Self::Full(message),
                Reason::Link => Self::Invalid(message),
            },
            Code::InvalidArgument => Self::Invalid(message),
            Code::Unavailable | Code::DeadlineExceeded => Self::Unavailable(message),
            Code::FailedPrecondition => {
                let current = headers::number(status.metadata(), headers::CURRENT_VERSION);
                Self::Conflict { current: current.filter(|version| *version != 0).map(Version) }
            }
            Code::Unauthenticated => Self::Denied(message),
            Code::Aborted => {
                let key = status
                    .metadata()
                    .get_bin(headers::CHANGED_KEY)
                    .and_then(|key| key.to_bytes().ok());
                key.map_or(Self::Interrupted(message), |key| Self::Outdated { key })
            }
            Code::DataLoss => Self::Damaged(message),
            _ => return None,
        })
    }
}

/// Turns `NotFound` into the answer `None`, since a missing object is no failure.
pub(crate) fn found<T>(result: Result<Response<T>, Status>) -> Result<Response<Option<T>>, Status> {
    match result {
        Ok(response) => Ok(response.map(Some)),
        Err(status) if status.code() == Code::NotFound => {
            Ok(Response::from_parts(status.metadata().clone(), None, Default::default()))
        }
        Err(status) => Err(status),
    }
}

/// Turns a broken limit into an error, without making the limit's type part of this crate's API.
pub(crate) trait Checked<T> {
    fn checked(self) -> Result<T, Error>;
}

impl<T> Checked<T> for Result<T, OverLimit> {
    fn checked(self) -> Result<T, Error> {
        self.map_err(|error| Error::Invalid(error.to_string()))
    }
}

impl<T> Checked<T> for Result<T, KeyTooLong> {
    fn checked(self) -> Result<T, Error> {
        self.map_err(|error| Error::Invalid(error.to_string()))
    }
}
