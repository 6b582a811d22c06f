//! One trace through one pool, with no network.

use anyhow::ensure;
use atoll_api::Eviction;
use atoll_api::quantity::ByteSize;
use atoll_node::replay::{self, Object, Pool, Settings, Source, Traffic, Tuning};
use atoll_placement::Address;
use serde::Serialize;

use super::baselines::Baselines;
use super::trace::Trace;

/// The size of an object that a trace gives none for.
pub(crate) const OBJECT_BYTES: u64 = 2 << 10;

/// How much the nodes can hold.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Room {
    /// So many objects of the mean size, in all. Each is a page of its own, and the directory has
    /// memory of its own.
    Objects(usize),
    /// The `cacheSize` of each node, with all that comes out of it in a cluster.
    CacheSize(ByteSize),
}

/// A trace, the objects that it reads, and the nodes that it goes through.
pub(crate) struct Run<'a> {
    pub(crate) trace: &'a Trace,
    /// In the order of its keys.
    pub(crate) objects: Vec<Object>,
    pub(crate) settings: Settings,
}

/// Where reads were answered from, as shares of all.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Ratios {
    pub(crate) miss_ratio: f64,
    pub(crate) local_ratio: f64,
    pub(crate) peer_ratio: f64,
}

impl Ratios {
    pub(crate) fn of(sources: impl IntoIterator<Item = Source> + Clone) -> Self {
        let all = || sources.clone().into_iter();
        let share = |wanted| all().filter(|it| *it == wanted).count() as f64 / all().count() as f64;
        let [miss_ratio, local_ratio, peer_ratio] =
            [Source::Volume, Source::Local, Source::Peer].map(share);
        Self { miss_ratio, local_ratio, peer_ratio }
    }
}

pub(crate) struct Outcome {
    /// Of each request.
    pub(crate) sources: Vec<Source>,
    pub(crate) traffic: Traffic,
    pub(crate) forwards: u64,
    /// The most that one node's directory took, and the mean of all at the end.
    pub(crate) peak_directory_bytes: usize,
    pub(crate) mean_directory_bytes: usize,
}

impl Outcome {
    pub(crate) fn ratios(&self) -> Ratios {
        Ratios::of(self.sources.iter().copied())
    }

    pub(crate) fn per_request(&self, count: u64) -> f64 {
        count as f64 / self.sources.len() as f64
    }
}

impl<'a> Run<'a> {
    /// An object has `default_size` if the trace gives none.
    pub(crate) fn new(
        trace: &'a Trace,
        nodes: usize,
        room: Room,
        eviction: Eviction,
        default_size: u64,
    ) -> anyhow::Result<Self> {
        let object = |(index, (address, size)): (usize, &(Address, Option<u64>))| {
            let address = match room {
                Room::Objects(_) => Address::of(format!("{index:010}").as_bytes())?,
                Room::CacheSize(_) => address.clone(),
            };
            anyhow::Ok(Object { address, size: size.unwrap_or(default_size) })
        };
        let objects: Vec<_> =
            trace.keys.iter().enumerate().map(object).collect::<Result<_, _>>()?;
        let cache_bytes = match room {
            Room::CacheSize(size) => vec![size.0 as usize; nodes],
            Room::Objects(count) => {
                ensure!(
                    count >= nodes,
                    "a capacity of {count} is less than one object for each of {nodes} nodes"
                );
                let mean =
                    objects.iter().map(Object::cost_bytes).sum::<usize>().div_ceil(objects.len());
                let share = |node| (count + node) / nodes * mean;
                (0..nodes).map(|node| replay::cache_bytes_to_keep(share(node))).collect()
            }
        };
        let charges_directory = matches!(room, Room::CacheSize(_));
        let tuning = Tuning { charges_directory, ..Tuning::default() };
        Ok(Self { trace, objects, settings: Settings { cache_bytes, eviction, tuning } })
    }

    pub(crate) fn nodes(&self) -> usize {
        self.settings.cache_bytes.len()
    }

    /// What the nodes can keep together.
    pub(crate) fn room_bytes(&self) -> usize {
        self.settings.cache_bytes.iter().map(|bytes| replay::keepable_bytes(*bytes)).sum()
    }

    pub(crate) fn baselines(&self) -> Baselines {
        let keys = Vec::from_iter(self.trace.requests.iter().map(|request| request.key as usize));
        let costs = Vec::from_iter(self.objects.iter().map(Object::cost_bytes));
        Baselines::of(&keys, &costs, self.room_bytes())
    }

    /// It makes a runtime of its own, so it cannot be called from within one.
    pub(crate) fn replay(&self) -> anyhow::Result<Outcome> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build()?.block_on(async {
            let pool = Pool::start(&self.settings, &self.objects).await?;
            let (mut sources, mut peak_directory_bytes) = (Vec::new(), 0);
            for (node, key) in self.trace.dealt_to(self.nodes()) {
                sources.push(pool.read(node, &self.objects[key]).await?);
                if sources.len().is_multiple_of(self.nodes()) {
                    peak_directory_bytes =
                        pool.directory_bytes().fold(peak_directory_bytes, usize::max);
                }
            }
            Ok(Outcome {
                sources,
                traffic: pool.take_traffic(),
                forwards: pool.forwards(),
                peak_directory_bytes: pool.directory_bytes().fold(peak_directory_bytes, usize::max),
                mean_directory_bytes: pool.directory_bytes().sum::<usize>() / self.nodes(),
            })
        })
    }
}
