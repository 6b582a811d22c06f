//! The nodes' own caches, joined in memory, for the replays of `atoll-bench`.
//!
//! Only the network and the volume are replaced. Run it on one thread with a paused clock: each
//! read then finds the work of the one before it done, and the result is the same every time.

mod objects;
mod switchboard;

use std::sync::Arc;
use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::net::Dialer;
use atoll_api::quantity::ByteSize;
use atoll_cache::Item;
pub use atoll_cache::Source;
use atoll_placement::{Address, Bucket, BucketId, Contact, Member, NodeId, Table};
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::{Lease, Timing};
use atoll_server::Control;
use atoll_server::access::Credentials;
use atoll_store::Volume;
use atoll_store::tables::Tables;
use object_store::memory::InMemory;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

pub use self::objects::Object;
use self::objects::Store;
pub use self::switchboard::Traffic;
use self::switchboard::{Line, Switchboard};
pub use crate::cache::Tuning;
use crate::cache::{Afterwards, Cache, CacheParts};
use crate::metrics::NodeMetrics;
use crate::router::Router;

/// The time between two reads, and so the shortest that the clock can show.
const STEP: Duration = Duration::from_millis(1);
/// The lease is as many steps as a node that serves 200 reads a second would see in 2 s.
const LEASE_STEPS_PER_NODE: u32 = 400;

/// What the nodes are to be.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The `cacheSize` of each node, in bytes.
    pub cache_bytes: Vec<usize>,
    /// The policy of all.
    pub eviction: Eviction,
    /// What is turned off.
    pub tuning: Tuning,
}

/// A replay cannot go on.
#[derive(Debug, thiserror::Error)]
#[error("the replay failed: {0}")]
pub struct ReplayError(String);

/// Nodes that own equal shares of the keys. They stop when this is dropped.
pub struct Pool {
    switchboard: Arc<Switchboard>,
    store: Arc<Store>,
    tables: Arc<Tables>,
    metrics: Arc<NodeMetrics>,
    _tasks: JoinSet<()>,
}

impl Pool {
    /// Starts nodes with empty caches, over a volume that holds `objects`.
    pub async fn start(settings: &Settings, objects: &[Object]) -> Result<Self, ReplayError> {
        let nodes = settings.cache_bytes.len();
        let timing = Timing { lease: STEP * LEASE_STEPS_PER_NODE * nodes as u32 };
        let volume = Volume::over(Arc::new(InMemory::new())).await.map_err(failed)?;
        let control = Control::new(volume.id(), Dialer::default(), Credentials::default(), timing);
        let (control, tables) = (Arc::new(control), Tables::open(volume).await.map_err(failed)?);
        tables.adopt(table(nodes as u64, timing));

        let (tables, upstream) = (Arc::new(tables), Arc::new(Store::of(objects)));
        let (lease, metrics) = (Arc::new(Lease::default()), Arc::new(NodeMetrics::default()));
        lease.extend(Instant::now(), timing.lease);
        let budget = Budget::new(ByteSize::mebibytes(256), None).map_err(failed)?;
        let switchboard = Arc::new_cyclic(|switchboard| {
            let cache = |(id, &cache_bytes)| {
                let router = Router::new(NodeId(id), tables.clone(), timing, control.clone());
                Arc::new(Cache::new(CacheParts {
                    router: Arc::new(router),
                    peers: Arc::new(Line { from: NodeId(id), switchboard: switchboard.clone() }),
                    upstream: upstream.clone(),
                    lease: lease.clone(),
                    budget: Budget { cache_bytes, ..budget },
                    metrics: metrics.clone(),
                    eviction: settings.eviction,
                    tuning: settings.tuning,
                }))
            };
            Switchboard::new((0..).zip(&settings.cache_bytes).map(cache).collect())
        });

        let mut tasks = JoinSet::new();
        for cache in switchboard.caches.clone() {
            tasks.spawn(async move { cache.run().await });
        }
        tasks.spawn(async move {
            loop {
                sleep(timing.renewal()).await;
                lease.extend(Instant::now(), timing.lease);
            }
        });
        sleep(STEP).await;
        switchboard.take_traffic();
        Ok(Self { switchboard, store: upstream, tables, metrics, _tasks: tasks })
    }

    /// Reads a whole object through a node. Returns the farthest source of its parts.
    pub async fn read(&self, node: usize, object: &Object) -> Result<Source, ReplayError> {
        let mut farthest = Source::Local;
        for item in object.items() {
            let (_, source) = self.switchboard.caches[node].read(&item).await.map_err(failed)?;
            farthest = farthest.max(source);
            sleep(STEP).await;
        }
        Ok(farthest)
    }

    /// Writes a small object at its owner.
    pub async fn write(&self, object: &Object) {
        let owner = self.tables.current().bucket_at(&object.address).owner.map_or(0, |id| id.0);
        let invalidator = &self.switchboard.caches[owner as usize].invalidator;
        let mut writing = invalidator.begin_writing([&object.address].into_iter());
        writing.until_invalidated().await;
        let record = self.store.put(object);
        writing.end(Afterwards::Uncached, |_| vec![Some(Some(record))]);
    }

    /// Runs the second stage of a query that a node is asked. With `may_move` that node chooses
    /// where. Returns the node that has run it, and where that has got each record from.
    pub async fn gather(
        &self,
        asked: usize,
        addresses: &[Address],
        may_move: bool,
    ) -> Result<(usize, Vec<Source>), ReplayError> {
        let (own, mut sources) = (&self.switchboard.caches[asked], Vec::new());
        let node = if may_move {
            own.affinity.choose_reader(addresses).await
        } else {
            NodeId(asked as u64)
        };
        let (reader, is_other) =
            (&self.switchboard.caches[node.0 as usize], node.0 != asked as u64);
        let jobs =
            (is_other.then(|| own.affinity.jobs.start(node)), reader.affinity.jobs.start(node));
        let mut time = STEP;
        for address in addresses {
            let (_, source) = reader.read(&Item::object(address.clone())).await.map_err(failed)?;
            time += if source == Source::Local { Duration::ZERO } else { STEP };
            sources.push(source);
        }
        sleep(time).await;
        drop(jobs);
        if is_other {
            own.affinity.jobs.hear(node, reader.affinity.jobs.at(node));
        }
        Ok((node.0 as usize, sources))
    }

    /// The calls between nodes since this was last asked.
    pub fn take_traffic(&self) -> Traffic {
        self.switchboard.take_traffic()
    }

    /// How many last copies have been forwarded.
    pub fn forwards(&self) -> u64 {
        self.metrics.cache_forwards.get()
    }

    /// The memory of each node's directory.
    pub fn directory_bytes(&self) -> impl Iterator<Item = usize> {
        self.switchboard.caches.iter().map(|cache| cache.page_table_bytes())
    }
}

/// How much a cache of this size keeps. The rest is room for new pages.
pub fn keepable_bytes(cache_bytes: usize) -> usize {
    atoll_runtime::budget::keepable_bytes(cache_bytes)
}

/// The smallest cache that keeps so much.
pub fn cache_bytes_to_keep(bytes: usize) -> usize {
    let mut cache_bytes = bytes;
    while keepable_bytes(cache_bytes) < bytes {
        cache_bytes += bytes - keepable_bytes(cache_bytes);
    }
    cache_bytes
}

fn table(nodes: u64, timing: Timing) -> Table {
    let member = |id| Member {
        id: NodeId(id),
        contact: Contact::default(),
        group: String::new(),
        lease: timing.lease,
    };
    let new = Table::default();
    let bucket = |id| Bucket {
        id: BucketId(id),
        start: Address::first_with(u64::MAX / nodes * id),
        owner: Some(NodeId(id)),
        ..new.buckets[0].clone()
    };
    let (members, buckets) = (0..nodes).map(|id| (member(id), bucket(id))).unzip();
    Table { version: 1, members, buckets, ..new }
}

fn failed(cause: impl ToString) -> ReplayError {
    ReplayError(cause.to_string())
}
