//! Why an owner does not make a commit.

use atoll_placement::Escape;
use bytes::Bytes;

use crate::Malformed;
use crate::limits::MAX_LINK_HOPS;

/// Why an owner does not make a commit. Each of these means that nothing has happened.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Rejection {
    /// A row that the commit depends on cannot be read.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// The key has to be followed first. Only a transaction passes this on to its client.
    #[error("`{}` is a link or lies below one; name the object by its own key", .0.escaped())]
    Linked(Bytes),
    /// Following the key's links does not end.
    #[error("`{}` leads into a loop of links, or through more than {MAX_LINK_HOPS}", .0.escaped())]
    LinkLoop(Bytes),
    /// The message names the directory that is read-only.
    #[error("{0}")]
    ReadOnly(String),
    /// The key's bucket is being handed over.
    #[error("the key's bucket is changing owners")]
    Moved,
    /// A rename has come between the request's preparation and its commit.
    #[error("directories kept changing meanwhile")]
    RulesChanged,
    /// The rules above a new directory are changing. That change is about to wait for the writer who
    /// implies the directory, so the writer has to release its keys and start again.
    #[error("the rules of the directory are changing")]
    MustGiveWay,
    /// A Redis flush goes by where a record lies, so it cannot overlap a rename.
    #[error("a rename is still moving the objects")]
    RenameUnderWay,
    /// The chunks of a large value count as abandoned, and may have been deleted.
    #[error("the upload took more than six hours; send it again")]
    UploadLapsed,
    /// The node that sent a batch has stopped waiting for it, and may have sent it again.
    #[error("the batch came after its sender gave it up")]
    BatchGivenUp,
    /// A call to acquire a lock has arrived after the call that released it.
    #[error("the request has been released; use a new request id")]
    LockReleased,
    /// The keys that waiters at this node's locks hold have filled their share of its memory.
    #[error("the key's owner is overloaded: too many who hold locks are waiting for further ones")]
    TooManyWaiters,
    /// A lock's queue has this many entries, and room for no more.
    #[error("the lock has {0} holders and waiters, and its queue is limited to 128 KiB")]
    LockQueueFull(usize),
}
