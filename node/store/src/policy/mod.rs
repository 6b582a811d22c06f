//! The one policy for calls to the volume: deadlines, second tries, backoff, and a bound on how many
//! run side by side. The log, buckets, chunks, the table and backups all go through it.
//!
//! Every call is safe to repeat. A create-if-absent can meet the file of its own earlier try, and
//! then says `AlreadyExists`, so its caller reads the file before it believes that it has lost.

mod tries;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use backon::{BackoffBuilder, ExponentialBuilder};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt, future};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    UploadPart,
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

pub use self::tries::Policy;
use self::tries::{Kind, Tries, is_transient, no_answer};

/// S3 deletes up to this many files in one request.
const FILES_PER_DELETION: usize = 1000;
/// Deleting one file may take about as long as moving this much.
const BYTES_PER_DELETED_FILE: u64 = 16 << 10;

type Listing = BoxStream<'static, Result<ObjectMeta>>;

/// Looks for something that should be there, for five seconds. A volume may deny a file for a
/// moment, which must not be reported as a loss of data.
pub(crate) async fn insist<T, F: Future<Output = T>>(
    mut look: impl FnMut() -> F,
    is_absent: impl Fn(&T) -> bool,
) -> T {
    let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(80));
    for pause in pauses.with_max_times(6).build() {
        let answer = look().await;
        if !is_absent(&answer) {
            return answer;
        }
        sleep(pause).await;
    }
    look().await
}

#[derive(Clone, Debug)]
pub(super) struct PolicyStore {
    inner: Arc<dyn ObjectStore>,
    /// Whether a listing that breaks off can go on after its last file.
    lists_in_order: bool,
    tries: Arc<Tries>,
}

impl PolicyStore {
    pub(super) fn new(inner: Arc<dyn ObjectStore>, lists_in_order: bool, policy: Policy) -> Self {
        Self { inner, lists_in_order, tries: Arc::new(Tries::new(policy)) }
    }

    fn listing(&self, prefix: Option<&Path>, after: Option<Path>) -> Listing {
        let start = (self.clone(), prefix.cloned(), after, None);
        stream::try_unfold(start, async |(store, prefix, after, rest)| {
            let (file, rest) = store.next_listed(prefix.as_ref(), after.as_ref(), rest).await?;
            let after = file.as_ref().map(|file| file.location.clone());
            Ok(file.map(|file| (file, (store, prefix, after, Some(rest)))))
        })
        .boxed()
    }

    /// The next file of the listing `rest`, or of a new one if there is none or it breaks off.
    async fn next_listed(
        &self,
        prefix: Option<&Path>,
        after: Option<&Path>,
        rest: Option<Listing>,
    ) -> Result<(Option<ObjectMeta>, Listing)> {
        if let Some(mut rest) = rest {
            let deadline = Kind::List.deadline();
            let next = timeout(deadline, rest.try_next()).await;
            match next.unwrap_or_else(|_| Err(no_answer(deadline))) {
                Err(error) if self.lists_in_order && is_transient(&error) => {}
                next => return Ok((next?, rest)),
            }
        }
        let open = || async {
            let mut listing = match after {
                Some(after) => self.inner.list_with_offset(prefix, after),
                None => self.inner.list(prefix),
            };
            Ok((listing.try_next().await?, listing))
        };
        self.tries.run(Kind::List, 0, open).await
    }

    async fn delete_all(self, paths: Vec<Path>) -> Result<Vec<Path>> {
        let left = Mutex::new(std::collections::BTreeSet::from_iter(paths.clone()));
        let delete = || async {
            let paths = stream::iter(left.lock().clone()).map(Ok).boxed();
            let (mut results, mut outcome) = (self.inner.delete_stream(paths), Ok(()));
            while let Some(result) = results.next().await {
                match result {
                    Ok(path) => _ = left.lock().remove(&path),
                    // An earlier try may have deleted it.
                    Err(Error::NotFound { .. }) => {}
                    Err(error) => outcome = Err(error),
                }
            }
            outcome
        };
        self.tries.run(Kind::Delete, paths.len() as u64 * BYTES_PER_DELETED_FILE, delete).await?;
        Ok(paths)
    }
}

impl fmt::Display for PolicyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for PolicyStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let put = || self.inner.put_opts(path, payload.clone(), options.clone());
        self.tries.run(Kind::Write, payload.content_length() as u64, put).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        PutMultipartOptions { tags, attributes, extensions }: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let options = PutOptions { tags, attributes, extensions, ..PutOptions::default() };
        let (store, path) = (self.clone(), path.clone());
        Ok(Box::new(WholeUpload { store, path, options, parts: Vec::new() }))
    }

    /// It reads the body too, since that can stall as well. Only the reply's head tells its size.
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let open = || self.inner.get_opts(path, options.clone());
        let opened = self.tries.run(Kind::Read, 0, open).await?;
        if options.head {
            return Ok(opened);
        }
        let (bytes, first) = (opened.range.end - opened.range.start, Mutex::new(Some(opened)));
        let read = || async {
            let first = first.lock().take();
            in_memory(if let Some(first) = first { first } else { open().await? }).await
        };
        self.tries.run(Kind::Body, bytes, read).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let batches = paths.try_chunks(FILES_PER_DELETION).map_err(|broken| broken.1);
        let deleted = batches.and_then(move |batch| store.clone().delete_all(batch));
        deleted.map_ok(|paths| stream::iter(paths).map(Ok)).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> Listing {
        self.listing(prefix, None)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, after: &Path) -> Listing {
        self.listing(prefix, Some(after.clone()))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.tries.run(Kind::List, 0, || self.inner.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.tries.run(Kind::Write, 0, || self.inner.copy_opts(from, to, options.clone())).await
    }
}

async fn in_memory(opened: GetResult) -> Result<GetResult> {
    let (meta, range) = (opened.meta.clone(), opened.range.clone());
    let (attributes, extensions) = (opened.attributes.clone(), opened.extensions.clone());
    let content = match opened.payload {
        // A copy, since a small body in a cache would keep its connection's whole buffer in memory.
        GetResultPayload::Stream(mut pieces) => {
            let mut content = Vec::with_capacity((range.end - range.start) as usize);
            while let Some(piece) = pieces.try_next().await? {
                content.extend_from_slice(&piece);
            }
            content.into()
        }
        GetResultPayload::File(..) => opened.bytes().await?,
    };
    let payload = GetResultPayload::Stream(stream::iter([Ok(content)]).boxed());
    Ok(GetResult { payload, meta, range, attributes, extensions })
}

/// Sends a file's parts as one `PUT`. That can be tried again, and a killed process leaves no
/// unfinished upload in the bucket. No file of a volume is much over 64 MiB.
#[derive(Debug)]
struct WholeUpload {
    store: PolicyStore,
    path: Path,
    options: PutOptions,
    parts: Vec<Bytes>,
}

#[async_trait]
impl MultipartUpload for WholeUpload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.parts.extend(part);
        future::ok(()).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let payload = PutPayload::from_iter(self.parts.iter().cloned());
        self.store.put_opts(&self.path, payload, self.options.clone()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests;
