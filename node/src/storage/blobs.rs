//! Large values, as one file for each chunk.
//!
//! They bypass the log and the buckets, so each byte is written once and never compacted. A blob
//! never changes, and is visible only through the record of an object that names it.

use std::fmt;

use atoll_api::{Malformed, internal as wire};
use bytes::Bytes;
use object_store::path::Path;

use super::{StorageError, Volume};

/// The size of the chunks that this release writes, and so of their pages.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
/// What a chunk takes while it travels: itself, and its copy in a message.
pub(crate) const CHUNK_IN_TRANSIT_BYTES: usize = 2 * CHUNK_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlobId(pub(crate) [u8; 16]);

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl TryFrom<Bytes> for BlobId {
    type Error = Malformed;

    fn try_from(bytes: Bytes) -> Result<Self, Malformed> {
        bytes.as_ref().try_into().map(Self).map_err(|_| Malformed("blob id"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Blob {
    pub(crate) id: BlobId,
    pub(crate) size: u64,
    pub(crate) chunk_bytes: u32,
}

impl Blob {
    pub(crate) fn new(size: u64) -> Self {
        Self { id: BlobId(rand::random()), size, chunk_bytes: CHUNK_BYTES as u32 }
    }

    pub(crate) fn chunk(&self, index: u64) -> Chunk {
        Chunk { blob: self.id, index: index as u32 }
    }

    pub(crate) fn chunks(self) -> impl Iterator<Item = Chunk> {
        (0..self.size.div_ceil(self.chunk_bytes.into())).map(move |index| self.chunk(index))
    }

    pub(crate) async fn delete(&self, volume: &Volume) -> Result<(), StorageError> {
        volume.delete(self.chunks().map(|chunk| chunk.path()).collect()).await
    }
}

impl From<Blob> for wire::Blob {
    fn from(Blob { id, size, chunk_bytes }: Blob) -> Self {
        Self { id: Bytes::copy_from_slice(&id.0), size, chunk_bytes }
    }
}

impl TryFrom<wire::Blob> for Blob {
    type Error = Malformed;

    fn try_from(wire::Blob { id, size, chunk_bytes }: wire::Blob) -> Result<Self, Malformed> {
        if chunk_bytes == 0 {
            return Err(Malformed("blob"));
        }
        Ok(Self { id: id.try_into()?, size, chunk_bytes })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Chunk {
    pub(crate) blob: BlobId,
    pub(crate) index: u32,
}

impl Chunk {
    pub(crate) fn path(&self) -> Path {
        // A fixed set of folders keeps each one small and leaves no empty ones to remove.
        format!("blobs/{:02x}/{}-{}", self.blob.0[0], self.blob, self.index).into()
    }
}
