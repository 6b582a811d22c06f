//! Why a request about directories, links or keys is refused.

use tonic::{Code, Status};

use crate::headers;

/// A refusal that callers branch on. It travels in the trailer [`headers::REASON`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The key lies in a read-only directory.
    ReadOnly,
    /// There is no such directory or object.
    NotFound,
    /// The name is taken.
    Exists,
    /// The directory is not empty.
    NotEmpty,
    /// The key is a link, or lies below one, where none is followed.
    Link,
    /// The user has no right to it.
    Forbidden,
    /// The volume has no room for new data.
    Full,
}

impl Reason {
    const ALL: [Self; 7] = [
        Self::ReadOnly,
        Self::NotFound,
        Self::Exists,
        Self::NotEmpty,
        Self::Link,
        Self::Forbidden,
        Self::Full,
    ];

    /// Its name. Receipts on the volume hold it, so it can never change.
    pub fn label(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::NotFound => "not-found",
            Self::Exists => "exists",
            Self::NotEmpty => "not-empty",
            Self::Link => "link",
            Self::Forbidden => "forbidden",
            Self::Full => "full",
        }
    }

    /// The reason of this name.
    pub fn named(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.label() == label)
    }

    /// The reason that a status gives, if any.
    pub fn of(status: &Status) -> Option<Self> {
        Self::named(status.metadata().get(headers::REASON)?.to_str().ok()?)
    }

    /// Whether an owner refuses a write for this reason only once it knows that no earlier try with
    /// the same request id has taken effect.
    pub fn settles_write(self) -> bool {
        matches!(self, Self::ReadOnly | Self::NotFound | Self::Exists | Self::NotEmpty | Self::Link)
    }

    /// The status that gives this reason.
    pub fn status(self, message: String) -> Status {
        let code = match self {
            Self::ReadOnly | Self::Forbidden => Code::PermissionDenied,
            Self::NotFound => Code::NotFound,
            Self::Exists => Code::AlreadyExists,
            Self::NotEmpty => Code::FailedPrecondition,
            Self::Link => Code::InvalidArgument,
            Self::Full => Code::ResourceExhausted,
        };
        let mut status = Status::new(code, message);
        let label = tonic::metadata::MetadataValue::from_static(self.label());
        status.metadata_mut().insert(headers::REASON, label);
        status
    }
}

/// Whether a refusal holds for every try of a write. Any other, such as that of a wrong password,
/// tells nothing of an earlier try that had no answer.
pub fn settles_write(refusal: &Status) -> bool {
    match (Reason::of(refusal), refusal.code()) {
        (Some(reason), _) => reason.settles_write(),
        (None, Code::FailedPrecondition) => {
            refusal.metadata().contains_key(headers::CURRENT_VERSION)
        }
        (None, Code::Aborted) => refusal.metadata().contains_key(headers::CHANGED_KEY),
        (None, _) => false,
    }
}
