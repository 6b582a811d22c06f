//! The files in a log's folder.

use atoll_core::stored::LogEntry;
use atoll_placement::NodeId;
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;

use crate::numbered::numbered_path;

pub(crate) const FOLDER: &str = "logs";
pub(super) const ANNEX_EXTENSION: &str = "annex";
/// The copy of the last annex that all who replay a sealed log agree on.
pub(super) const END_FILE: &str = "end";
/// Begins the name of a file that a keeper has written.
pub(super) const KEPT_PREFIX: &str = "kept-by-";

pub(super) fn folder(node: NodeId) -> Path {
    format!("{FOLDER}/{node}").into()
}

pub(super) fn slot_path(node: NodeId, slot: u64) -> Path {
    numbered_path(&folder(node), slot)
}

pub(super) fn annex_path(node: NodeId, slot: u64) -> Path {
    format!("{}.{ANNEX_EXTENSION}", slot_path(node, slot)).into()
}

/// Whether a file is an annex, which has an envelope for each frame and none of its own.
pub(crate) fn is_annex(path: &Path) -> bool {
    path.extension() == Some(ANNEX_EXTENSION)
}

/// The file that tells a node that its log is being sealed. It then stops appending and collecting.
pub(super) fn sealing_path(node: NodeId) -> Path {
    folder(node).join("sealing")
}

/// What a seal holds.
pub(super) fn seal_entry() -> Bytes {
    LogEntry { seal: true, ..LogEntry::default() }.encode_to_vec().into()
}
