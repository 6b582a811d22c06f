//! Optimistic transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use atoll_api::limits;
use atoll_api::v1::commit_request::{self, write::Action};
use atoll_api::v1::{Attribute, CommitRequest};
use atoll_placement::{Address, Listing};
use backon::{BackoffBuilder, ExponentialBuilder};
use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::error::Checked;
use crate::read_ahead::ReadAhead;
use crate::routing::{Link, Router};
use crate::write::{milliseconds, new_request_id};
use crate::{Error, List, Object, ObjectInfo, Version, read};

/// What [`run`] waits after each conflict. The jitter adds up to as much again.
const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(1))
    .with_max_delay(Duration::from_millis(100))
    .with_jitter()
    .without_max_times();

/// Reads and writes that take effect at one instant, or not at all. Clones are the same transaction.
///
/// It holds nothing until it commits, so dropping it costs nothing. Its reads see its own writes,
/// and a key reads the same each time. Reads of different keys may not fit together, and then the
/// commit fails, so act on them only afterwards.
#[derive(Clone, Debug)]
pub struct Transaction {
    router: Router,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    /// The first version that was seen of each key, or 0.
    versions: BTreeMap<Bytes, u64>,
    objects: BTreeMap<Bytes, Option<Object>>,
    ahead: ReadAhead,
    listed: BTreeSet<Bytes>,
    /// A key that was seen with two versions.
    changed: Option<Bytes>,
    /// `None` is a delete.
    writes: BTreeMap<Bytes, Option<Value>>,
    is_over: bool,
}

/// A value to write in a [`Transaction`], of up to 128 KiB. Bytes and strings convert into one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Value {
    bytes: Bytes,
    attributes: BTreeMap<Bytes, Bytes>,
    ttl: Option<Duration>,
}

impl Value {
    /// A value with no attributes, which does not expire.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), attributes: BTreeMap::new(), ttl: None }
    }

    /// Makes the object expire this long after the commit.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Adds an attribute. The object's earlier attributes are not kept.
    pub fn attribute(mut self, name: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    fn to_object(&self, key: &Bytes) -> Object {
        let (size, now) = (self.bytes.len() as u64, SystemTime::now());
        let info = ObjectInfo {
            key: key.clone(),
            version: Version(0),
            size,
            attributes: self.attributes.clone(),
            modified_at: now,
            expires_at: self.ttl.and_then(|ttl| now.checked_add(ttl)),
            link: None,
            target: None,
        };
        Object { info, value: self.bytes.clone() }
    }

    fn into_wire(self) -> Action {
        let attributes = self.attributes.into_iter().map(|(name, value)| Attribute { name, value });
        Action::Put(commit_request::Put {
            value: self.bytes,
            attributes: attributes.collect(),
            ttl_ms: self.ttl.map(milliseconds),
        })
    }
}

impl<T: Into<Bytes>> From<T> for Value {
    fn from(bytes: T) -> Self {
        Self::new(bytes)
    }
}

/// Runs `body` in new transactions until one ends without a conflict, or the timeout passes.
pub(crate) async fn run<T, E: From<Error>, F>(
    router: &Router,
    mut body: impl FnMut(Transaction) -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
{
    let (began, mut pauses) = (Instant::now(), PAUSES.build());
    loop {
        let transaction = Transaction::new(router.clone());
        let result = body(transaction.clone()).await;
        if result.is_err() {
            transaction.state.lock().writes.clear();
        }
        match transaction.commit().await {
            Ok(_) => return result,
            Err(Error::Outdated { .. }) if began.elapsed() < router.timeout => {}
            Err(error) => return Err(error.into()),
        }
        sleep(pauses.next().unwrap_or_default()).await;
    }
}

impl Transaction {
    pub(crate) fn new(router: Router) -> Self {
        Self { router, state: Arc::default() }
    }

    /// Reads an object. One that this transaction has written has the version 0.
    ///
    /// The value may have come with an earlier read of this transaction. If the object has changed
    /// since, even through this client, the commit fails.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Object>, Error> {
        let key = Bytes::copy_from_slice(key.as_ref());
        if let Some(known) = self.state.lock().get(&key) {
            return Ok(known);
        }
        let early = self.state.lock().ahead.take(&key);
        let (object, neighbours) = match early {
            Some(object) => (Some(object), Vec::new()),
            None => {
                let with_neighbours = self.state.lock().ahead.begin_call(&key);
                read::get_near(&self.router, &key, with_neighbours).await?
            }
        };
        let mut state = self.state.lock();
        state.ahead.keep(neighbours);
        state.note(&key, object.as_ref().map_or(0, |object| object.info.version.0))?;
        state.objects.entry(key.clone()).or_insert(object);
        Ok(state.get(&key).flatten())
    }

    /// Lists all objects of one directory, a path or a `{tag}`, in order. Each counts as read, and
    /// the commit also fails if another has been added.
    pub async fn list(&self, directory: impl AsRef<[u8]>) -> Result<Vec<ObjectInfo>, Error> {
        if directory.as_ref().is_empty() {
            return Err(Error::Invalid(limits::NO_TOP_LEVEL.into()));
        }
        let listing = Listing::new(directory.as_ref(), false).checked()?;
        let (mut found, mut objects) = (
            BTreeMap::new(),
            List::new(self.router.clone(), listing.directory().clone()).objects(),
        );
        while let Some(info) = objects.try_next().await? {
            found.insert(info.key.clone(), info);
            limits::check_reads(found.len()).checked()?;
        }
        let mut state = self.state.lock();
        state.ahead.forget();
        let earlier = state.versions.keys().filter(|key| listing.matches(key));
        for key in BTreeSet::from_iter(earlier.chain(found.keys()).cloned()) {
            state.note(&key, found.get(&key).map_or(0, |info| info.version.0))?;
        }
        state.listed.insert(listing.directory().clone());
        for (key, value) in state.writes.iter().filter(|(key, _)| listing.matches(key)) {
            match value {
                Some(value) => found.insert(key.clone(), value.to_object(key).info),
                None => found.remove(key),
            };
        }
        Ok(found.into_values().collect())
    }

    /// Writes an object at the commit.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Value>) {
        self.state.lock().writes.insert(Bytes::copy_from_slice(key.as_ref()), Some(value.into()));
    }

    /// Deletes an object at the commit.
    pub fn delete(&self, key: impl AsRef<[u8]>) {
        self.state.lock().writes.insert(Bytes::copy_from_slice(key.as_ref()), None);
    }

    /// Commits, and returns the new version of each object that was put. It fails with
    /// [`Error::Outdated`] if anything that was read has changed, also if nothing was written.
    pub async fn commit(self) -> Result<BTreeMap<Bytes, Version>, Error> {
        let state =
            std::mem::replace(&mut *self.state.lock(), State { is_over: true, ..State::default() });
        let request = &state.into_request()?;
        limits::check_commit(request).checked()?;
        let keys = request.writes.iter().map(|write| &write.key);
        let first = keys.clone().chain(request.reads.iter().map(|read| &read.key)).next();
        let first = first.map(|key| Address::of(key)).transpose().checked()?;
        let commit = |link: Arc<Link>| async move {
            link.objects().commit(link.request(request.clone())).await
        };
        let reply = match request.writes.is_empty() {
            true => self.router.call(first.as_ref(), commit).await?,
            false => self.router.write(first.as_ref(), commit).await?,
        };
        let versions = reply.versions.into_iter().map(Version);
        Ok(keys.cloned().zip(versions).filter(|(_, version)| version.0 != 0).collect())
    }
}

impl State {
    fn get(&self, key: &Bytes) -> Option<Option<Object>> {
        let written =
            self.writes.get(key).map(|value| value.as_ref().map(|value| value.to_object(key)));
        written.or_else(|| self.objects.get(key).cloned())
    }

    fn note(&mut self, key: &Bytes, version: u64) -> Result<(), Error> {
        let was_listed = self.listed.contains(atoll_placement::directory_of(key));
        if *self.versions.entry(key.clone()).or_insert(if was_listed { 0 } else { version })
            != version
        {
            self.changed = Some(key.clone());
            return Err(Error::Outdated { key: key.clone() });
        }
        limits::check_reads(self.versions.len()).checked()
    }

    fn into_request(self) -> Result<CommitRequest, Error> {
        if self.is_over {
            return Err(Error::Invalid("the transaction has been committed already".into()));
        }
        if let Some(key) = self.changed {
            return Err(Error::Outdated { key });
        }
        let write = |(key, value): (_, Option<Value>)| commit_request::Write {
            key,
            action: Some(value.map_or(Action::Delete(true), Value::into_wire)),
        };
        Ok(CommitRequest {
            reads: self
                .versions
                .into_iter()
                .map(|(key, version)| commit_request::Read { key, version })
                .collect(),
            listed_directories: self.listed.into_iter().collect(),
            writes: self.writes.into_iter().map(write).collect(),
            request_id: new_request_id(),
        })
    }
}
