//! What all users of a bucket's SlateDB share: where it lies, how it is divided, and what its errors
//! mean.

use std::sync::Arc;

use atoll_core::rows::Kind;
use atoll_placement::BucketId;
use object_store::path::Path;
use slatedb::admin::{Admin, AdminBuilder};
use slatedb::manifest::VersionedManifest;
use slatedb::{ErrorKind, PrefixExtractor, PrefixTarget, SstBlockSize};

use super::checked_store::CheckedStore;
use super::no_wal::NoWal;
use crate::StorageError;

pub(super) const FOLDER: &str = "buckets";
/// The size of a page, so that loading one reads one or two blocks.
pub(super) const BLOCK_SIZE: SstBlockSize = SstBlockSize::Block8Kib;

pub(super) fn path_of(bucket: BucketId) -> Path {
    Path::from(format!("{FOLDER}/{bucket}"))
}

pub(super) fn admin(path: &Path, store: &Arc<CheckedStore>) -> AdminBuilder<Path> {
    Admin::builder(path.clone(), store.clone()).with_wal_admin(Arc::new(NoWal::default()))
}

/// Makes the first byte of a row's key its segment.
pub(super) struct RowKinds;

impl PrefixExtractor for RowKinds {
    fn name(&self) -> &str {
        "atoll-row-kind"
    }

    fn prefix_len(&self, target: &PrefixTarget) -> Option<usize> {
        let (PrefixTarget::Point(key) | PrefixTarget::Prefix(key)) = target;
        (!key.is_empty()).then_some(1)
    }
}

pub(super) fn has_segment(manifest: &VersionedManifest, kind: Kind) -> bool {
    manifest.segments().iter().any(|segment| segment.prefix()[..] == [kind as u8])
}

/// About how much the files of a manifest take.
pub(super) fn size_bytes(manifest: &VersionedManifest) -> u64 {
    manifest.all_sst_views().map(|file| file.estimate_size()).sum()
}

/// Explains a failure to read or write manifests. SlateDB calls it bad data when it does not find
/// one or loses a race, but only our own checksum can tell damage.
pub(super) fn explain_upkeep(path: &Path, error: slatedb::Error) -> StorageError {
    CheckedStore::verdict_in(&error)
        .unwrap_or_else(|| StorageError::failed(format_args!("serve {path}"), &error))
}

/// Explains a failure to read rows.
pub(super) fn explain(path: &Path, error: slatedb::Error) -> StorageError {
    CheckedStore::verdict_in(&error).unwrap_or_else(|| match error.kind() {
        ErrorKind::Data => StorageError::damaged(path, atoll_api::describe(&error)),
        _ => StorageError::failed(format_args!("serve {path}"), &error),
    })
}
