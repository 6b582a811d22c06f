//! A volume in memory that can be slow, small, or wrong about which files it has.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::*;

pub(super) type Paths = Option<Box<dyn Fn(&str) -> bool + Send>>;

#[derive(Default)]
pub(super) struct State {
    pub(super) delay: Duration,
    /// Reads of data files take this much longer.
    pub(super) data_delay: Duration,
    /// Data files must fit into this many bytes.
    pub(super) data_limit: Option<u64>,
    /// Writes to these fail as on a full disk.
    pub(super) refused: Paths,
    pub(super) unlisted: Paths,
    pub(super) not_found: Paths,
    /// How many calls there were below `buckets/`.
    pub(super) calls: usize,
}

#[derive(Clone, Default)]
pub(super) struct TestStore {
    files: Arc<InMemory>,
    pub(super) state: Arc<Mutex<State>>,
}

fn has(paths: &Paths, path: &Path) -> bool {
    paths.as_ref().is_some_and(|has| has(path.as_ref()))
}

impl TestStore {
    /// With a node that uses it.
    pub(super) async fn start() -> (Self, Writer) {
        let store = Self::default();
        let writer = Writer::start(&Volume::over(Arc::new(store.clone())).await.unwrap(), 1);
        (store, writer)
    }

    pub(super) async fn files(&self, extension: &str) -> Vec<ObjectMeta> {
        let mut files: Vec<_> = self.files.list(None).try_collect().await.unwrap();
        files.retain(|file| file.location.extension() == Some(extension));
        files
    }

    pub(super) async fn data_bytes(&self) -> u64 {
        self.files("sst").await.iter().map(|file| file.size).sum()
    }

    pub(super) fn take_calls(&self) -> usize {
        std::mem::take(&mut self.state.lock().calls)
    }

    async fn call(&self, path: Option<&Path>) {
        let delay = {
            let mut state = self.state.lock();
            state.calls += usize::from(path.is_some_and(|p| p.as_ref().starts_with("buckets")));
            state.delay
        };
        if !delay.is_zero() {
            sleep(delay).await;
        }
    }
}

/// The key of one of many objects, which lie in the order of their numbers.
pub(super) fn key(number: u64) -> Bytes {
    object_key(&Address { hash: 1 + number, key: "key".into() })
}

pub(super) fn value(bytes: usize, expires_at_ms: Option<u64>) -> Option<Bytes> {
    Some(Record { value: vec![7; bytes].into(), expires_at_ms, ..Record::default() }.to_row_value())
}

/// Commits one value for many keys.
pub(super) async fn write_all(
    store: &Buffered,
    numbers: impl Iterator<Item = u64>,
    value: Option<Bytes>,
) {
    let rows = numbers.map(|number| Row { key: key(number), value: value.clone() }).collect();
    store.commit(rows).await;
}

/// Writes `count` keys in several files, each of which has some from all over the range.
pub(super) async fn fill(store: &Buffered, count: u64, files: usize, value: Option<Bytes>) {
    for file in 0..files as u64 {
        write_all(store, (file..count).step_by(files), value.clone()).await;
        store.flush().await.unwrap();
    }
}

impl fmt::Display for TestStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a test's store")
    }
}

impl fmt::Debug for TestStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for TestStore {
    async fn put_opts(&self, path: &Path, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.call(Some(path)).await;
        let limit = self.state.lock().data_limit.filter(|_| path.extension() == Some("sst"));
        let is_full = match limit {
            Some(limit) => self.data_bytes().await + data.content_length() as u64 > limit,
            None => has(&self.state.lock().refused, path),
        };
        if is_full {
            let source = io::Error::from(io::ErrorKind::StorageFull).into();
            return Err(Error::Generic { store: "test", source });
        }
        // Like a folder, it keeps no attributes.
        self.files.put_opts(path, data, how.mode.into()).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.call(Some(path)).await;
        let delay = self.state.lock().data_delay;
        if path.extension() == Some("sst") && !delay.is_zero() {
            sleep(delay).await;
        }
        if has(&self.state.lock().not_found, path) {
            return Err(Error::NotFound { path: path.to_string(), source: "404".into() });
        }
        self.files.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        let list = async move {
            store.call(prefix.as_ref()).await;
            let mut files: Vec<_> = store.files.list(prefix.as_ref()).try_collect().await?;
            files.retain(|file| !has(&store.state.lock().unlisted, &file.location));
            Ok::<_, Error>(stream::iter(files).map(Ok))
        };
        stream::once(list).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}
