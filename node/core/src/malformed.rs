//! Bytes that make no sense, from a peer or from the volume.

/// A message that decodes but makes no sense. It names the part at fault.
#[derive(Clone, Debug, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);
