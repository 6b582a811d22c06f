//! Puts SlateDB's manifests into our envelope.
//!
//! SlateDB checksums its data files but not these. A flipped bit in one could hide a data file,
//! and bring back values that were overwritten.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, Result,
};

use crate::storage::{StorageError, envelope};

#[derive(Debug)]
pub(super) struct CheckedStore(pub(super) Arc<dyn ObjectStore>);

impl CheckedStore {
    /// What this store found wrong with a file, if that is what caused `error`.
    pub(super) fn verdict_in(error: &(dyn std::error::Error + 'static)) -> Option<StorageError> {
        let mut causes = std::iter::successors(Some(error), |error| error.source());
        causes.find_map(|cause| cause.downcast_ref::<StorageError>().cloned())
    }
}

/// Whether one of SlateDB's files has our envelope.
pub(crate) fn is_wrapped(path: &Path) -> bool {
    matches!(path.extension(), Some("manifest" | "compactions"))
}

impl fmt::Display for CheckedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for CheckedStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let payload = if is_wrapped(path) { envelope::wrap(path, payload.into()) } else { payload };
        match self.0.put_opts(path, payload, options).await {
            // S3 says this to a write that merely overlapped another. SlateDB would believe it.
            Err(Error::AlreadyExists { source, .. }) if self.0.head(path).await.is_err() => {
                Err(Error::Generic { store: "volume", source })
            }
            result => result,
        }
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let wants_content = !options.head;
        let mut result = self.0.get_opts(path, options).await?;
        if !(wants_content && is_wrapped(path)) {
            return Ok(result);
        }
        let empty = GetResultPayload::Stream(stream::empty().boxed());
        let file = GetResult {
            payload: std::mem::replace(&mut result.payload, empty),
            meta: result.meta.clone(),
            range: result.range.clone(),
            attributes: Default::default(),
            extensions: Default::default(),
        };
        // SlateDB does not retry this kind of error.
        let content = envelope::unwrap(path, file.bytes().await?)
            .map_err(|verdict| Error::NotSupported { source: Box::new(verdict) })?;
        result.meta.size = content.len() as u64;
        result.range = 0..result.meta.size;
        result.payload = GetResultPayload::Stream(stream::iter([Ok(content)]).boxed());
        Ok(result)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(path, ranges).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
