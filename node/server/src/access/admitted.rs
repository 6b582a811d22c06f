//! What a caller gets for a password that is accepted.

use tokio_util::sync::CancellationToken;

use super::Rights;

/// A caller who has been let in.
pub struct Admitted {
    /// What the caller may do.
    pub rights: Rights,
    /// Cancelled when its password is no longer accepted.
    pub replaced: Option<CancellationToken>,
}

impl Admitted {
    pub(crate) fn without_password(rights: Rights) -> Self {
        Self { rights, replaced: None }
    }
}
