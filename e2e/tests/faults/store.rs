//! One process's view of the shared files: slow, and at times wrong about what happened.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult,
    Result,
};
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::time::sleep;

#[derive(Debug)]
pub(crate) struct Faults {
    rng: StdRng,
    /// The share of calls that go wrong in one way or another.
    pub(crate) failure_rate: f64,
    /// What every call takes beyond a few milliseconds.
    pub(crate) delay: Duration,
    /// Every call hangs while this is set.
    pub(crate) unreachable: bool,
    /// Every write fails with this message.
    pub(crate) refuse_writes: Option<&'static str>,
    /// Create-if-absent overwrites.
    pub(crate) lets_all_win: bool,
}

impl Faults {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: StdRng::seed_from_u64(seed),
            failure_rate: 0.0,
            delay: Duration::ZERO,
            unreachable: false,
            refuse_writes: None,
            lets_all_win: false,
        }
    }

    pub(crate) fn heal(&mut self) {
        (self.failure_rate, self.unreachable, self.refuse_writes) = (0.0, false, None);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Succeeds,
    Fails,
    /// S3's 409: refused as if the file existed, with nothing written.
    Conflicts,
    FailsAfterEffect,
    TimesOutAfterEffect,
}

#[derive(Clone, Debug)]
pub(crate) struct FaultyStore {
    pub(crate) files: Arc<InMemory>,
    pub(crate) faults: Arc<Mutex<Faults>>,
}

fn failure(message: &str) -> Error {
    Error::Generic { store: "test", source: message.into() }
}

impl FaultyStore {
    /// `created` is the path, if the call is a create-if-absent.
    async fn call<T>(
        &self,
        created: Option<&Path>,
        effect: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (fate, [there, back]) = {
            let Faults { rng, failure_rate, delay, .. } = &mut *self.faults.lock();
            let faults =
                [Fate::Fails, Fate::Conflicts, Fate::FailsAfterEffect, Fate::TimesOutAfterEffect];
            let fate = if rng.random_bool(*failure_rate) {
                *faults.choose(rng).unwrap()
            } else {
                Fate::Succeeds
            };
            (
                fate,
                [*delay, Duration::ZERO].map(|d| d + Duration::from_millis(rng.random_range(0..4))),
            )
        };
        sleep(there).await;
        while self.faults.lock().unreachable {
            sleep(Duration::from_millis(10)).await;
        }
        let result = match (fate, created) {
            (Fate::Conflicts, Some(path)) => {
                Err(Error::AlreadyExists { path: path.to_string(), source: "409".into() })
            }
            (Fate::Fails | Fate::Conflicts, _) => Err(failure("the call failed")),
            (Fate::Succeeds, _) => effect.await,
            (Fate::FailsAfterEffect | Fate::TimesOutAfterEffect, _) => {
                effect.await.and(Err(failure("the reply was lost")))
            }
        };
        sleep(if fate == Fate::TimesOutAfterEffect { back * 800 } else { back }).await;
        result
    }
}

impl fmt::Display for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a faulty store")
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let (refusal, lets_all_win) = {
            let faults = self.faults.lock();
            (faults.refuse_writes, faults.lets_all_win)
        };
        // Like a folder, it keeps no attributes and has no compare-and-swap.
        assert!(!matches!(options.mode, PutMode::Update(_)));
        let mode = if lets_all_win { PutMode::Overwrite } else { options.mode };
        let created = (mode == PutMode::Create).then_some(path);
        let put = async {
            match refusal {
                Some(message) => Err(failure(message)),
                None => self.files.put_opts(path, payload, mode.into()).await,
            }
        };
        self.call(created, put).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.call(None, self.files.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.call(None, self.files.get_opts(path, options)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let store = store.clone();
            async move { store.call(None, store.files.delete(&path)).await.map(|()| path) }
        };
        paths.map_ok(delete).try_buffer_unordered(10).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        let list =
            async move { store.call(None, async { Ok(store.files.list(prefix.as_ref())) }).await };
        stream::once(list).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.call(None, self.files.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.call(None, self.files.copy_opts(from, to, options)).await
    }
}
