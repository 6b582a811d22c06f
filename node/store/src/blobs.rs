//! The files of large values: one for each chunk.

use atoll_core::blobs::{Blob, Chunk};
use object_store::path::Path;

use crate::{StorageError, Volume};

/// Where a chunk lies. A fixed set of folders keeps each one small, and leaves no empty ones.
pub fn chunk_path(chunk: Chunk) -> Path {
    format!("blobs/{:02x}/{}-{}", chunk.blob.0[0], chunk.blob, chunk.index).into()
}

/// Deletes all chunks of a value.
pub async fn delete(volume: &Volume, blob: Blob) -> Result<(), StorageError> {
    volume.delete(blob.chunks().map(chunk_path).collect()).await
}
