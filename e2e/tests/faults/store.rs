//! One process's view of the shared files: slow, and at times wrong about what happened.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use atoll_store::local_disk::{GrowingFile, LocalDisk};
use bytes::Bytes;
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
use tokio::time::{Instant, sleep};

/// The chance, at each call, that an earlier write which was left in flight lands.
const LANDING_RATE: f64 = 0.05;

/// What is wrong with a volume. By default nothing is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Weather {
    /// The share of calls that go wrong in one way or another.
    pub(crate) failure_rate: f64,
    /// The share of calls that never answer. Half of those take effect.
    pub(crate) hang_rate: f64,
    /// So many of the next calls below this folder never answer.
    pub(crate) stalls: (usize, &'static str),
    /// The share of writes and deletes that fail, and take effect later.
    pub(crate) late_rate: f64,
    /// The share of reads that are told that their file is not there.
    pub(crate) not_found_rate: f64,
    /// The share of the files below this folder that a listing leaves out.
    pub(crate) unlisted: (f64, &'static str),
    /// How long a listing takes. It shows the files as they were at its start.
    pub(crate) listing_delay: Duration,
    /// Every call hangs while this is set.
    pub(crate) unreachable: bool,
    /// The same for the calls below this folder.
    pub(crate) unreachable_below: Option<&'static str>,
    /// Every call fails with this message.
    pub(crate) refuse_all: Option<&'static str>,
    /// Every write fails with this message.
    pub(crate) refuse_writes: Option<&'static str>,
    /// A second write to a path within a second fails, as on R2.
    pub(crate) one_write_a_second: bool,
    /// Create-if-absent overwrites.
    pub(crate) lets_all_win: bool,
}

#[derive(Debug)]
pub(crate) struct Faults {
    rng: StdRng,
    pub(crate) weather: Weather,
    /// What every call takes beyond a few milliseconds. Healing leaves it.
    pub(crate) delay: Duration,
    /// Whether it acts as a local disk, on which a log has annexes.
    pub(crate) is_local: bool,
    /// These outlast the process that sent them.
    in_flight: Vec<Change>,
    written_at: HashMap<Path, Instant>,
}

impl Faults {
    pub(crate) fn new(seed: u64) -> Self {
        let (weather, delay, is_local, in_flight, written_at) = Default::default();
        Self { rng: StdRng::seed_from_u64(seed), weather, delay, is_local, in_flight, written_at }
    }

    pub(crate) fn heal(&mut self) {
        self.weather = Weather::default();
    }

    fn draw(&mut self, path: Option<&Path>) -> Fate {
        let Self { rng, weather, .. } = self;
        let (stalls, folder) = &mut weather.stalls;
        if *stalls > 0 && path.is_some_and(|path| path.as_ref().starts_with(*folder)) {
            *stalls -= 1;
            return Fate::Hangs;
        }
        let fates: &[Fate] = if rng.random_bool(weather.failure_rate) {
            &[Fate::Fails, Fate::Conflicts, Fate::FailsAfterEffect, Fate::TimesOutAfterEffect]
        } else if rng.random_bool(weather.hang_rate) {
            &[Fate::Hangs, Fate::HangsAfterEffect]
        } else {
            &[Fate::Succeeds]
        };
        *fates.choose(rng).unwrap()
    }

    fn take_landing(&mut self) -> Option<Change> {
        let lands = !self.in_flight.is_empty() && self.rng.random_bool(LANDING_RATE);
        lands.then(|| self.in_flight.swap_remove(self.rng.random_range(0..self.in_flight.len())))
    }

    /// Returns why a change does not take effect now, if it does not.
    fn hold_back(&mut self, change: &Change) -> Option<&'static str> {
        if let Change::Put(path, ..) | Change::Append(path, _) = change {
            if self.weather.refuse_writes.is_some() {
                return self.weather.refuse_writes;
            } else if self.weather.one_write_a_second {
                self.written_at.retain(|_, at| at.elapsed() < Duration::from_secs(1));
                if self.written_at.contains_key(path) {
                    return Some("429 Too Many Requests");
                }
                self.written_at.insert(path.clone(), Instant::now());
            }
        }
        let is_late = self.rng.random_bool(self.weather.late_rate);
        self.in_flight.extend(is_late.then(|| change.clone()));
        is_late.then_some("504 Gateway Timeout")
    }
}

#[derive(Clone, Debug)]
enum Change {
    Put(Path, PutPayload, PutMode),
    Delete(Path),
    /// To a file that is open. If that has been deleted, nobody sees the bytes.
    Append(Path, Bytes),
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Succeeds,
    Fails,
    /// S3's 409: refused as if the file existed, with nothing written.
    Conflicts,
    FailsAfterEffect,
    TimesOutAfterEffect,
    Hangs,
    HangsAfterEffect,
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
    async fn call<T>(
        &self,
        path: Option<&Path>,
        creates: bool,
        effect: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (fate, [there, back]) = {
            let mut faults = self.faults.lock();
            let delays = [faults.delay, Duration::ZERO];
            let delays = delays.map(|d| d + Duration::from_millis(faults.rng.random_range(0..4)));
            (faults.draw(path), delays)
        };
        sleep(there).await;
        let is_below = |folder| path.is_some_and(|path| path.as_ref().starts_with::<&str>(folder));
        let hangs = |own: &Weather| own.unreachable || own.unreachable_below.is_some_and(is_below);
        while hangs(&self.faults.lock().weather) {
            sleep(Duration::from_millis(10)).await;
        }
        let (landing, refusal) = {
            let mut faults = self.faults.lock();
            (faults.take_landing(), faults.weather.refuse_all)
        };
        if let Some(change) = landing {
            let _ = self.apply(change).await;
        }
        let result = match (fate, refusal, path) {
            (_, Some(message), _) => Err(failure(message)),
            (Fate::Conflicts, _, Some(path)) if creates => {
                Err(Error::AlreadyExists { path: path.to_string(), source: "409".into() })
            }
            (Fate::Fails | Fate::Conflicts | Fate::Hangs, ..) => Err(failure("the call failed")),
            (Fate::Succeeds, ..) => effect.await,
            _ => effect.await.and(Err(failure("the reply was lost"))),
        };
        match fate {
            Fate::Hangs | Fate::HangsAfterEffect => std::future::pending().await,
            Fate::TimesOutAfterEffect => sleep(back * 800).await,
            _ => sleep(back).await,
        }
        result
    }

    async fn change(&self, path: &Path, change: Change) -> Result<Option<PutResult>> {
        let creates = matches!(change, Change::Put(_, _, PutMode::Create));
        let effect = async {
            let refusal = self.faults.lock().hold_back(&change);
            refusal.map_or(Ok(()), |message| Err(failure(message)))?;
            self.apply(change).await
        };
        self.call(Some(path), creates, effect).await
    }

    async fn apply(&self, change: Change) -> Result<Option<PutResult>> {
        match change {
            Change::Put(path, data, mode) => {
                self.files.put_opts(&path, data, mode.into()).await.map(Some)
            }
            Change::Delete(path) => self.files.delete(&path).await.map(|()| None),
            Change::Append(path, bytes) => {
                let Ok(file) = self.files.get(&path).await else { return Ok(None) };
                let content = [file.bytes().await?, bytes].concat();
                self.files.put(&path, content.into()).await.map(Some)
            }
        }
    }

    async fn spoil_listing(&self, files: &mut Vec<ObjectMeta>) {
        let delay = {
            let Faults { rng, weather, .. } = &mut *self.faults.lock();
            let (share, folder) = weather.unlisted;
            files.retain(|f| !(f.location.as_ref().starts_with(folder) && rng.random_bool(share)));
            weather.listing_delay
        };
        sleep(delay).await;
    }
}

/// Its appends go wrong as its other calls do, and one that fails may leave half of its bytes. Only
/// its look for the signal is never wrong.
#[async_trait]
impl LocalDisk for FaultyStore {
    async fn create(
        &self,
        path: &Path,
        head: Bytes,
        signal: &Path,
    ) -> io::Result<Arc<dyn GrowingFile>> {
        self.change(path, Change::Put(path.clone(), head.into(), PutMode::Create)).await?;
        Ok(Arc::new(OpenFile { store: self.clone(), path: path.clone(), signal: signal.clone() }))
    }
}

struct OpenFile {
    store: FaultyStore,
    path: Path,
    signal: Path,
}

#[async_trait]
impl GrowingFile for OpenFile {
    async fn append(self: Arc<Self>, mut bytes: Bytes, head: Bytes) -> io::Result<bool> {
        let Self { store, path, signal } = &*self;
        let second_half = bytes.split_off(bytes.len() / 2);
        for half in [bytes, second_half] {
            store.change(path, Change::Append(path.clone(), half)).await?;
        }
        if let Ok(file) = store.files.get(path).await {
            let content = [&head[..], &file.bytes().await?[head.len()..]].concat();
            store.files.put(path, content.into()).await?;
        }
        Ok(store.files.head(signal).await.is_ok())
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
        let lets_all_win = self.faults.lock().weather.lets_all_win;
        // Like a folder, it keeps no attributes and has no compare-and-swap.
        assert!(!matches!(options.mode, PutMode::Update(_)));
        let mode = if lets_all_win { PutMode::Overwrite } else { options.mode };
        self.change(path, Change::Put(path.clone(), payload, mode)).await.map(Option::unwrap)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.call(Some(path), false, self.files.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let get = async {
            let is_hidden = {
                let Faults { rng, weather, .. } = &mut *self.faults.lock();
                rng.random_bool(weather.not_found_rate)
            };
            if is_hidden {
                return Err(Error::NotFound { path: path.to_string(), source: "404".into() });
            }
            self.files.get_opts(path, options).await
        };
        self.call(Some(path), false, get).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let store = store.clone();
            async move { store.change(&path, Change::Delete(path.clone())).await.map(|_| path) }
        };
        paths.map_ok(delete).try_buffer_unordered(10).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        let list = async move {
            let files = async { store.files.list(prefix.as_ref()).try_collect().await };
            let mut files = store.call(None, false, files).await?;
            store.spoil_listing(&mut files).await;
            Ok::<_, Error>(stream::iter(files).map(Ok))
        };
        stream::once(list).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut listed = self.call(None, false, self.files.list_with_delimiter(prefix)).await?;
        self.spoil_listing(&mut listed.objects).await;
        Ok(listed)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.call(Some(to), false, self.files.copy_opts(from, to, options)).await
    }
}
