//! Takes a safeguard out, so that the fault test can show that it would notice.
//!
//! Without the `sabotage` feature, which only the tests turn on, nothing can be taken out.

/// A step that correctness depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// A successor lets one lease pass before it serves.
    LeaseWait,
    /// A coordinator seals a node's log before it gives the node's buckets away.
    Seal,
    /// An owner checks that what a transaction has read is still so.
    Validation,
    /// An owner recalls the pages below a directory that is renamed or becomes a link.
    Recall,
    /// A query waits until its node's columns have every acknowledged write.
    Marks,
    /// A directory gets a marker with its first object. Without this, a new volume is as one from
    /// before there were markers.
    Markers,
    /// Owners come to a stop together before they set apart what a backup gets.
    Freeze,
    /// A keeper writes the commits that it holds.
    Keeping,
    /// A write is acknowledged only once its append has succeeded.
    Append,
    /// A write waits until the holders of its key have dropped their copies.
    Invalidation,
    /// An owner leaves out the writes of a transaction that has been aborted.
    Abort,
    /// A batch commits only if those did whose proposed rows it has built on.
    Bases,
    /// A successor commits the proposals of a failed owner that their drivers have committed.
    Proposals,
    /// A node that has forwarded a batch and got no answer finds out whether it has run.
    Receipt,
}

#[cfg(feature = "sabotage")]
thread_local! {
    static REMOVED: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}

/// Sets which safeguard is missing from all code that runs on this thread.
#[cfg(feature = "sabotage")]
pub fn remove_on_this_thread(safeguard: Option<Safeguard>) {
    REMOVED.set(safeguard);
}

/// Whether a test has taken the safeguard out.
#[cfg(feature = "sabotage")]
pub fn has_removed(safeguard: Safeguard) -> bool {
    REMOVED.get() == Some(safeguard)
}

/// Never, without the feature.
#[cfg(not(feature = "sabotage"))]
pub fn has_removed(_: Safeguard) -> bool {
    false
}
