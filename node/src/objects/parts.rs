//! All that a node does for the clients that ask it, put together from its parts.

use std::sync::Arc;

use atoll_runtime::budget::Budget;
use atoll_store::writers::Writers;
use tokio::sync::{Mutex, mpsc};
use tokio_util::task::TaskTracker;

use super::commands::{BatchTransactions, Commands};
use super::directories::{
    Arrivals, Directories, DirectoryUpkeep, Examiner, Listings, Mover, Planner, RequestServer,
};
use super::dispatcher::Dispatcher;
use super::exports::Exports;
use super::large_values::LargeValues;
use super::locks::Locks;
use super::purge_guard::PurgeGuard;
use super::reader::Reader;
use super::rounds::{Announcer, Decider, Forwarder, Proposer};
use super::sampled_cache::{HomeReader, SampledCache};
use super::search::{Gatherer, Queries, Replicas, Sources};
use super::transaction::{Owners, Snapshots, Transactions};
use super::watches::Watches;
use super::writes::Writes;
use crate::cache::Cache;
use crate::metrics::NodeMetrics;
use crate::owner::{DirectoryRequest, Owner};
use crate::router::Router;
use crate::usage::Usage;

pub(crate) struct Objects {
    /// A reader with every right. [`Reader::within`] makes one for a user.
    pub(crate) reader: HomeReader,
    pub(crate) writes: Writes,
    pub(crate) transactions: Arc<Transactions>,
    pub(crate) commands: Arc<Commands>,
    pub(crate) decider: Arc<Decider>,
    pub(crate) directories: Arc<Directories>,
    pub(crate) examiner: Arc<Examiner>,
    pub(crate) listings: Arc<Listings>,
    pub(crate) locks: Locks,
    pub(crate) watches: Arc<Watches>,
    pub(crate) queries: Queries,
    pub(crate) gatherer: Arc<Gatherer>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) exports: Exports,
    pub(crate) purge_guard: Arc<PurgeGuard>,
    pub(crate) upkeep: DirectoryUpkeep,
    pub(crate) request_server: Arc<RequestServer>,
    pub(crate) usage: Arc<Usage>,
    /// The tasks that tell owners how a transaction or a ballot has ended.
    pub(crate) endings: TaskTracker,
}

impl Objects {
    /// `requests` are those of `owner`.
    pub(crate) fn new(
        router: Arc<Router>,
        cache: Arc<Cache>,
        owner: Arc<Owner>,
        requests: mpsc::Receiver<DirectoryRequest>,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
        allows_flush: bool,
    ) -> Self {
        let (buckets, volume) = (owner.buckets.clone(), owner.buckets.volume.clone());
        let (usage, endings) = (Arc::<Usage>::default(), TaskTracker::new());
        let items = SampledCache {
            router: router.clone(),
            cache: cache.clone(),
            buckets: buckets.clone(),
            usage: usage.clone(),
        };
        let reader = Reader::new(items, budget, metrics.clone());
        let (transfers, replies) = (reader.transfers.clone(), reader.replies.clone());

        // Writes and transactions.
        let writers = Writers::new(volume.clone(), allows_flush);
        let purge_guard = Arc::new(PurgeGuard { router: router.clone(), writers });
        let dispatcher = Arc::new(Dispatcher { router: router.clone(), owner: owner.clone() });
        let large_values = Arc::new(LargeValues {
            dispatcher: dispatcher.clone(),
            owner: owner.clone(),
            volume: volume.clone(),
            transfers: transfers.clone(),
        });
        let owners = Arc::new(Owners {
            router: router.clone(),
            participant: owner.participant.clone(),
            volume: volume.clone(),
            endings: endings.clone(),
        });
        let transactions = Arc::new(Transactions {
            router: router.clone(),
            owner: owner.clone(),
            cache: cache.clone(),
            owners,
            dispatcher: dispatcher.clone(),
            purge_guard: purge_guard.clone(),
            usage: usage.clone(),
            metrics: metrics.clone(),
        });
        let snapshots = Arc::new(Snapshots {
            router: router.clone(),
            transactions: transactions.clone(),
            metrics: metrics.clone(),
        });
        let writes = Writes {
            router: router.clone(),
            owner: owner.clone(),
            dispatcher: dispatcher.clone(),
            large_values: large_values.clone(),
            purge_guard: purge_guard.clone(),
            usage: usage.clone(),
        };

        // Directories.
        let examiner = Arc::new(Examiner { router: router.clone(), buckets: buckets.clone() });
        let planner = Planner {
            examiner: examiner.clone(),
            dispatcher: dispatcher.clone(),
            transactions: transactions.clone(),
        };
        let mover = Arc::new(Mover { examiner: examiner.clone(), planner });
        let directories = Arc::new(Directories {
            router: router.clone(),
            examiner: examiner.clone(),
            dispatcher: dispatcher.clone(),
            mover: mover.clone(),
        });
        let listings = Arc::new(Listings {
            router: router.clone(),
            buckets: buckets.clone(),
            examiner: examiner.clone(),
            arrivals: Arrivals::default(),
            replies: replies.clone(),
        });
        let upkeep = DirectoryUpkeep {
            router: router.clone(),
            owner: owner.clone(),
            examiner: examiner.clone(),
            dispatcher: dispatcher.clone(),
            mover: mover.clone(),
            directories: directories.clone(),
            listings: listings.clone(),
        };
        let requests = Mutex::new(requests);
        let request_server =
            Arc::new(RequestServer { requests, dispatcher: dispatcher.clone(), mover });

        // Redis commands.
        let batch_transactions = BatchTransactions {
            router: router.clone(),
            buckets: buckets.clone(),
            dispatcher: dispatcher.clone(),
            large_values,
            transactions: transactions.clone(),
            examiner: examiner.clone(),
            listings: listings.clone(),
            purge_guard: purge_guard.clone(),
        };
        let announcer =
            Announcer { router: router.clone(), owner: owner.clone(), tasks: endings.clone() };
        let decider = Arc::new(Decider::new(volume, announcer));
        let proposer = Proposer {
            router: router.clone(),
            owner: owner.clone(),
            decider: decider.clone(),
            usual_wait: Default::default(),
            metrics: metrics.clone(),
        };
        let commands = Arc::new(Commands {
            forwarder: Forwarder::new(router.clone(), owner.clone()),
            proposer,
            router: router.clone(),
            owner: owner.clone(),
            dispatcher,
            listings: listings.clone(),
            snapshots: snapshots.clone(),
            transactions: batch_transactions,
            usage: usage.clone(),
            metrics: metrics.clone(),
        });

        // Watches and queries.
        let watches =
            Arc::new(Watches { router: router.clone(), watchers: owner.watchers.clone() });
        let sources = Sources {
            router: router.clone(),
            listings: listings.clone(),
            watches: watches.clone(),
            transfers,
        };
        let replicas = Arc::new(Replicas::new(
            sources,
            cache.clone(),
            buckets.clone(),
            examiner.clone(),
            directories.clone(),
            budget,
        ));
        let gatherer = Arc::new(Gatherer {
            router: router.clone(),
            cache,
            snapshots,
            reader: reader.clone(),
            metrics: metrics.clone(),
        });
        let queries = Queries {
            router: router.clone(),
            buckets: buckets.clone(),
            examiner: examiner.clone(),
            replicas: replicas.clone(),
            gatherer: gatherer.clone(),
            metrics,
        };

        Self {
            locks: Locks { router: router.clone(), buckets },
            exports: Exports { router, owner, usage: usage.clone(), replies },
            reader,
            writes,
            transactions,
            commands,
            decider,
            directories,
            examiner,
            listings,
            watches,
            queries,
            gatherer,
            replicas,
            purge_guard,
            upkeep,
            request_server,
            usage,
            endings,
        }
    }
}
