//! Large values, which are cut into chunks.
//!
//! They bypass the log and the buckets, so each byte is written once and never compacted. A blob
//! never changes, and is visible only through the record of an object that names it.

use std::fmt;

use bytes::Bytes;

use crate::{Malformed, stored};

/// The size of the chunks that this release writes, and so of their pages.
pub const CHUNK_BYTES: usize = 256 << 10;
/// What a chunk takes while it travels: itself, and its copy in a message.
pub const CHUNK_IN_TRANSIT_BYTES: usize = 2 * CHUNK_BYTES;

/// The name of a large value, drawn at random for each upload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlobId(pub [u8; 16]);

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

/// A large value, as its object's record names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blob {
    /// What its chunks' files are named after.
    pub id: BlobId,
    /// The length of the whole value.
    pub size: u64,
    /// The length of each chunk but the last.
    pub chunk_bytes: u32,
}

impl Blob {
    /// A new one, with an id that the caller has drawn at random.
    pub fn new(id: BlobId, size: u64) -> Self {
        Self { id, size, chunk_bytes: CHUNK_BYTES as u32 }
    }

    /// The chunk with this number, counted from 0.
    pub fn chunk(&self, index: u64) -> Chunk {
        Chunk { blob: self.id, index: index as u32 }
    }

    /// All its chunks, in order.
    pub fn chunks(self) -> impl Iterator<Item = Chunk> {
        (0..self.size.div_ceil(self.chunk_bytes.into())).map(move |index| self.chunk(index))
    }
}

impl From<Blob> for stored::Blob {
    fn from(Blob { id, size, chunk_bytes }: Blob) -> Self {
        Self { id: Bytes::copy_from_slice(&id.0), size, chunk_bytes }
    }
}

impl TryFrom<stored::Blob> for Blob {
    type Error = Malformed;

    fn try_from(stored::Blob { id, size, chunk_bytes }: stored::Blob) -> Result<Self, Malformed> {
        if chunk_bytes == 0 {
            return Err(Malformed("blob"));
        }
        Ok(Self { id: id.try_into()?, size, chunk_bytes })
    }
}

/// One piece of a large value, which is one file and one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chunk {
    /// The value that it is a piece of.
    pub blob: BlobId,
    /// Its place in that value, counted from 0.
    pub index: u32,
}
