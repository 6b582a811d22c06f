//! The volume as SlateDB gets to see it.
//!
//! - Manifests have our envelope. SlateDB checksums its data files but not these. A flipped bit in
//!   one could hide a data file, and bring back values that were overwritten.
//! - The newest manifest is found through [`Chains`], and not by a listing alone.
//! - Long reads are served by a [`ReadAhead`].
//! - SlateDB repeats no failed call, since the volume's own policy has. The exception is a bucket's
//!   writer, which would close at its first failure, and take the bucket's reads with it.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetRange, GetResult, GetResultPayload, ListResult,
    MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions,
    PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;
use slatedb_common::retry::{NonRetryable, should_retry};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::chains::{self, COMPACTIONS, Chains, FLOOR_EXTENSION, MANIFESTS};
use super::read_ahead::ReadAhead;
use crate::policy::insist;
use crate::{StorageError, Volume, envelope};

pub(super) struct CheckedStore {
    inner: Arc<dyn ObjectStore>,
    pub(super) chains: Arc<Chains>,
    failures: Arc<Failures>,
    /// Oldest first.
    read_ahead: Mutex<Vec<Weak<ReadAhead>>>,
    /// The data files that it has begun to write since [`Self::forget_uploads`].
    uploads: Mutex<HashSet<Path>>,
}

#[derive(Debug)]
struct Failures {
    latest: watch::Sender<Option<StorageError>>,
    repeat_until: OnceLock<CancellationToken>,
}

/// Whether one of a bucket's files has our envelope.
pub(crate) fn is_wrapped(path: &Path) -> bool {
    matches!(path.extension(), Some(MANIFESTS | COMPACTIONS | FLOOR_EXTENSION))
}

pub(super) fn is_data(path: &Path) -> bool {
    path.extension() == Some("sst")
}

impl CheckedStore {
    pub(super) fn new(volume: &Volume) -> Arc<Self> {
        Self::with(volume.store(), Arc::new(Chains::new(volume.clone())))
    }

    /// One for another task on the same bucket. It has failures of its own.
    pub(super) fn sibling(&self) -> Arc<Self> {
        Self::with(self.inner.clone(), self.chains.clone())
    }

    fn with(inner: Arc<dyn ObjectStore>, chains: Arc<Chains>) -> Arc<Self> {
        let failures = Failures { latest: watch::Sender::new(None), repeat_until: OnceLock::new() };
        let (read_ahead, uploads) = Default::default();
        Arc::new(Self { inner, chains, failures: Arc::new(failures), read_ahead, uploads })
    }

    /// Lets SlateDB repeat failed calls until `stop`, except for the reads of data files.
    pub(super) fn allow_repeats_until(&self, stop: CancellationToken) {
        let _ = self.failures.repeat_until.set(stop);
    }

    /// Runs `work`, and gives up on it when a call fails. SlateDB would only log that, and go on.
    pub(super) async fn unless_failing<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, StorageError> {
        let mut failures = self.failures.latest.subscribe();
        let failure = async {
            failures.changed().await.ok()?;
            failures.borrow().clone()
        };
        tokio::select! {
            biased;
            result = work => Ok(result),
            Some(failure) = failure => Err(failure),
        }
    }

    /// Serves reads from `plan` for as long as the result is kept.
    pub(super) fn read_ahead(&self, plan: ReadAhead) -> Arc<ReadAhead> {
        let (plan, mut plans) = (Arc::new(plan), self.read_ahead.lock());
        plans.retain(|plan| plan.strong_count() > 0);
        plans.push(Arc::downgrade(&plan));
        plan
    }

    /// The newest of those plans that `is_wanted` accepts.
    pub(super) fn find_read_ahead(
        &self,
        is_wanted: impl Fn(&ReadAhead) -> bool,
    ) -> Option<Arc<ReadAhead>> {
        self.read_ahead.lock().iter().rev().filter_map(Weak::upgrade).find(|plan| is_wanted(plan))
    }

    pub(super) fn is_uploading(&self, path: &Path) -> bool {
        self.uploads.lock().contains(path)
    }

    /// Says that a manifest names all the files that were written.
    pub(super) fn forget_uploads(&self) {
        self.uploads.lock().clear();
    }

    /// What this store found wrong, if that is what caused `error`.
    pub(super) fn verdict_in(error: &(dyn std::error::Error + 'static)) -> Option<StorageError> {
        let mut causes = std::iter::successors(Some(error), |error| error.source());
        causes.find_map(|cause| cause.downcast_ref::<StorageError>().cloned())
    }

    async fn put_in_chain(
        &self,
        path: &Path,
        (folder, number): (Path, u64),
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let result = self.inner.put_opts(path, envelope::wrap(path, payload.into()), options).await;
        let result = match result {
            // S3 says this to a write that merely overlapped another. SlateDB would believe it.
            Err(Error::AlreadyExists { source, .. }) if self.inner.head(path).await.is_err() => {
                Err(Error::Generic { store: "volume", source })
            }
            result => result,
        };
        // SlateDB may find that the file which exists is its own, and call the write a success.
        if matches!(result, Ok(_) | Err(Error::AlreadyExists { .. })) {
            let is_in_chain = self.chains.continues_with(&folder, number).await;
            if !is_in_chain.map_err(|failure| self.failures.report(failure))? {
                let cause = std::io::Error::other("much later files have been written");
                return Err(for_good(StorageError::failed(format_args!("write {path}"), &cause)));
            }
            self.chains.note(folder, number);
        }
        result.map_err(|error| self.failures.of_call("write", path, error))
    }

    async fn get_from_chain(
        &self,
        path: &Path,
        (folder, number): (Path, u64),
        options: GetOptions,
    ) -> Result<GetResult> {
        let file = async { self.inner.get_opts(path, options).await?.bytes().await }.await;
        let file = file.map_err(|error| self.failures.of_call("read", path, error))?;
        let content = envelope::unwrap(path, file).map_err(for_good)?;
        self.chains.note(folder, number);
        Ok(reply(path, 0, content))
    }

    async fn get_data(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        if let Some(GetRange::Bounded(range)) = &options.range
            && let Some(plan) = self.find_read_ahead(|plan| plan.has_file(path))
            && let Some(content) = plan.read(&self.inner, path, range.clone()).await
        {
            return Ok(reply(path, range.start, content));
        }
        let get = || self.inner.get_opts(path, options.clone());
        let failure = match insist(get, |got| matches!(got, Err(Error::NotFound { .. }))).await {
            Ok(file) => return Ok(file),
            Err(Error::NotFound { .. }) => StorageError::missing(path),
            Err(error) => StorageError::failed(format_args!("read {path}"), &error),
        };
        Err(match self.failures.repeat_until.get() {
            // A client's read has failed, and none of the writer's own calls.
            Some(_) => for_good(failure),
            None => self.failures.report(failure),
        })
    }
}

impl Failures {
    /// Passes on an answer such as `NotFound`, and reports any other error.
    fn of_call(&self, action: &str, path: &Path, error: Error) -> Error {
        match should_retry(&error) {
            true => self.report(StorageError::failed(format_args!("{action} {path}"), &error)),
            false => error,
        }
    }

    fn report(&self, failure: StorageError) -> Error {
        self.latest.send_replace(Some(failure.clone()));
        let may_repeat = self.repeat_until.get().is_some_and(|stop| !stop.is_cancelled());
        match may_repeat && failure.is_transient() {
            true => Error::Generic { store: "volume", source: Box::new(failure) },
            false => for_good(failure),
        }
    }
}

/// An error that SlateDB does not retry.
fn for_good(failure: StorageError) -> Error {
    Error::Generic { store: "volume", source: Box::new(NonRetryable(Box::new(failure))) }
}

/// It describes the file as ending with `content`.
fn reply(path: &Path, start: u64, content: Bytes) -> GetResult {
    let range = start..start + content.len() as u64;
    let meta = ObjectMeta {
        location: path.clone(),
        last_modified: Default::default(),
        size: range.end,
        e_tag: None,
        version: None,
    };
    let payload = GetResultPayload::Stream(stream::iter([Ok(content)]).boxed());
    let (attributes, extensions) = Default::default();
    GetResult { payload, meta, range, attributes, extensions }
}

impl fmt::Display for CheckedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

impl fmt::Debug for CheckedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.inner, f)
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
        if let Some(place) = chains::place_of(path) {
            return self.put_in_chain(path, place, payload, options).await;
        }
        self.uploads.lock().insert(path.clone());
        let result = self.inner.put_opts(path, payload, options).await;
        result.map_err(|error| self.failures.of_call("write", path, error))
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.uploads.lock().insert(path.clone());
        let inner = self.inner.put_multipart_opts(path, options).await;
        let inner = inner.map_err(|error| self.failures.of_call("write", path, error))?;
        Ok(Box::new(Upload { inner, path: path.clone(), failures: self.failures.clone() }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        match chains::place_of(path) {
            Some(place) if !options.head => self.get_from_chain(path, place, options).await,
            _ if is_data(path) => self.get_data(path, options).await,
            // SlateDB's own floors, which are never written: a folder lacks compare-and-swap.
            _ if path.extension() == Some("boundary") => {
                Err(Error::NotFound { path: path.to_string(), source: "it is not used".into() })
            }
            _ => {
                let result = self.inner.get_opts(path, options).await;
                result.map_err(|error| self.failures.of_call("read", path, error))
            }
        }
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    /// Of a chain it lists only the newest file, which is all that SlateDB looks for.
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let Some(folder) = prefix.filter(|folder| chains::is_chain(folder)).cloned() else {
            return self.inner.list(prefix);
        };
        let (chains, failures) = (self.chains.clone(), self.failures.clone());
        let newest = async move { chains.newest(&folder).await.map_err(|e| failures.report(e)) };
        stream::once(newest).try_filter_map(|file| std::future::ready(Ok(file))).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

/// The volume's policy gathers the parts, so only the last step can fail.
#[derive(Debug)]
struct Upload {
    inner: Box<dyn MultipartUpload>,
    path: Path,
    failures: Arc<Failures>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.inner.put_part(data)
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let result = self.inner.complete().await;
        result.map_err(|error| self.failures.of_call("write", &self.path, error))
    }

    async fn abort(&mut self) -> Result<()> {
        self.inner.abort().await
    }
}
