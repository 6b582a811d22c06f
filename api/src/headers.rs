//! The gRPC metadata that Atoll gives a meaning to.

use tonic::metadata::MetadataMap;

/// `Bearer PASSWORD`.
pub const AUTHORIZATION: &str = "authorization";
/// Whose password that is. Unset: the user `default`.
pub const USER: &str = "atoll-user";
/// The `Rights` of the user for whom a peer calls. Unset: all.
pub const RIGHTS: &str = "atoll-rights-bin";
/// The version of the sender's ownership table.
pub const TABLE_VERSION: &str = "atoll-table-version";
/// The volume that the caller means. It keeps a stale address from reaching another cluster.
pub const VOLUME: &str = "atoll-volume";
/// The start of the node that the caller means.
pub const NODE: &str = "atoll-node";
/// The version that a write's condition met, 0 for no object.
pub const CURRENT_VERSION: &str = "atoll-current-version";
/// The hash of the first directory in a remote group's write.
pub const DIRECTORY: &str = "atoll-directory";
/// A key that changed after a transaction had read it.
pub const CHANGED_KEY: &str = "atoll-changed-key-bin";
/// Marks the refusal of a call that came without TLS.
pub const NEEDS_TLS: &str = "atoll-needs-tls";
/// The label of a [`crate::Reason`].
pub const REASON: &str = "atoll-reason";

/// Reads a header that holds a decimal number.
pub fn number(metadata: &MetadataMap, name: &str) -> Option<u64> {
    metadata.get(name)?.to_str().ok()?.parse().ok()
}
