//! The place of a bucket's search for empty directories.

use atoll_placement::Address;

/// How far a bucket has been searched for empty directories.
#[derive(Default)]
pub(crate) struct PruneProgress {
    pub(crate) next: Option<Address>,
    /// The bucket's last commit when the latest pass began, unless that pass has left a directory
    /// for later.
    pub(crate) began_after: Option<u64>,
    /// The bucket's last commit one interval ago.
    pub(crate) old_through: u64,
}
