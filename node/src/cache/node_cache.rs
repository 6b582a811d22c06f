//! One node's cache: how it is put together, and how it answers a read.

use std::sync::Arc;

use atoll_api::Eviction;
use atoll_cache::{Content, Ghosts, Grant, Holder, Item, Lent, Offer, Page, Shards, Source};
use atoll_placement::{Address, NodeId, Place, Table, Tenancy};
use atoll_runtime::Error;
use atoll_runtime::budget::{Budget, keepable_bytes};
use atoll_runtime::lease::Lease;
use atoll_runtime::pool::Pool;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::affinity::{Affinity, Jobs};
use super::evictor::Evictor;
use super::forwarder::Forwarder;
use super::hand_over::PageHandOver;
use super::invalidator::Invalidator;
use super::loader::Loader;
use super::local_pages::{LocalPages, view_of};
use super::manager::Manager;
use super::subscriber::Subscriber;
use super::tuning::Tuning;
use super::upstream::Upstream;
use crate::clock::now;
use crate::metrics::NodeMetrics;
use crate::router::Router;
use crate::transport::{Peers, eviction_of, policy_of};

/// What a miss is taken to need. Most need less, and a page of one large object twice as much.
pub(crate) const MISS_BYTES: usize = 64 << 10;

/// What a cache is built from.
pub(crate) struct CacheParts {
    pub(crate) router: Arc<Router>,
    pub(crate) peers: Arc<dyn Peers>,
    pub(crate) upstream: Arc<dyn Upstream>,
    /// The lease under which this node may speak for `upstream`.
    pub(crate) lease: Arc<Lease>,
    pub(crate) budget: Budget,
    pub(crate) metrics: Arc<NodeMetrics>,
    pub(crate) eviction: Eviction,
    pub(crate) tuning: Tuning,
}

pub(crate) struct Cache {
    local: Arc<LocalPages>,
    flats: Arc<Shards>,
    router: Arc<Router>,
    peers: Arc<dyn Peers>,
    misses: Pool,
    evictor: Evictor,
    pub(crate) subscriber: Arc<Subscriber>,
    pub(crate) affinity: Affinity,
    pub(crate) manager: Arc<Manager>,
    pub(crate) loader: Arc<Loader>,
    pub(crate) invalidator: Arc<Invalidator>,
    pub(crate) hand_over: Arc<PageHandOver>,
}

impl Cache {
    pub(crate) fn new(parts: CacheParts) -> Self {
        let CacheParts { router, peers, upstream, lease, budget, metrics, eviction, tuning } =
            parts;
        let (bytes, policy) = (budget.cache_bytes, policy_of(eviction));
        let mut holder = Holder::new(router.node, bytes, keepable_bytes(bytes), policy, now());
        holder.subscribe(router.node, view_of(&lease));
        let flats = holder.shards();
        let local = Arc::new(LocalPages { holder: Mutex::new(holder), untidy: Notify::new() });
        let manager = Arc::new(Manager::new(local.clone(), router.clone(), lease, bytes, tuning));
        let forwarder = Arc::new(Forwarder {
            manager: manager.clone(),
            peers: peers.clone(),
            forwarding: Pool::new(budget.forward_bytes),
            metrics: metrics.clone(),
        });
        let loader = Arc::new(Loader {
            manager: manager.clone(),
            forwarder: forwarder.clone(),
            peers: peers.clone(),
            upstream,
            loading: Pool::new(budget.load_bytes),
        });
        Self {
            misses: Pool::new(budget.miss_bytes),
            evictor: Evictor {
                local: local.clone(),
                router: router.clone(),
                peers: peers.clone(),
                loader: loader.clone(),
                metrics,
            },
            subscriber: Arc::new(Subscriber {
                local: local.clone(),
                router: router.clone(),
                peers: peers.clone(),
            }),
            affinity: Affinity {
                jobs: Jobs::default(),
                manager: manager.clone(),
                local: local.clone(),
                router: router.clone(),
                peers: peers.clone(),
            },
            invalidator: Arc::new(Invalidator { manager: manager.clone(), flats: flats.clone() }),
            hand_over: Arc::new(PageHandOver {
                manager: manager.clone(),
                loader: loader.clone(),
                forwarder,
                peers: peers.clone(),
            }),
            local,
            flats,
            router,
            peers,
            manager,
            loader,
        }
    }

    /// Shows `answer` an object's record, or that it has none, if this node's memory knows. For a
    /// flat key it allocates nothing, and locks one shard.
    pub(crate) fn hit<T>(
        &self,
        place: Place,
        answer: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Option<T> {
        if place.is_flat {
            return self.flats.read(place.hash, place.key, now, answer);
        }
        let item = Item::object(place.address());
        let content = self.local.holder.lock().read(&item, now)?;
        Some(answer(content.as_deref()))
    }

    /// Makes the hits on a few keys that are about to follow faster.
    pub(crate) fn warm(&self, places: &[Place]) {
        self.flats.warm(places);
    }

    /// Reads an item from this node's memory, else a peer's, else the volume.
    pub(crate) async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        if let Some(content) = self.local.holder.lock().read(item, now) {
            return Ok((content, Source::Local));
        }
        // Whoever reads a chunk has reserved memory for it.
        let _room = match item.chunk {
            None => Some(self.misses.reserve(self.router.lane(&item.address), MISS_BYTES).await),
            Some(_) => None,
        };
        // The miss that this one waited behind may have brought its page.
        if let Some(content) = self.local.holder.lock().read(item, now) {
            return Ok((content, Source::Local));
        }
        let fetch = async |manager| {
            let keep = self.local.holder.lock().takes_pages();
            let fetched = match manager == self.router.node {
                true => self.loader.fetch(manager, item, keep).await?,
                false => self.peers.to(manager)?.fetch(item, keep).await?,
            };
            if let Some(grant) = fetched.grant {
                self.local.change(|holder| holder.admit(manager, grant, now()));
            }
            Ok((fetched.content, fetched.source))
        };
        let owner = |table: &Table| table.bucket_at(&item.address).owner;
        self.router.keep_trying(owner, |owner| self.router.while_member(owner, &fetch)).await
    }

    /// The page that covers an item, if this node has it.
    pub(crate) fn page_at(&self, item: &Item) -> Option<Page> {
        self.local.holder.lock().page_at(item, now())
    }

    /// Whether `is_expected` accepts the content of each object, all at one instant and from this
    /// node's memory. It gets the index of the address.
    pub(crate) fn holds_all<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Address>,
        is_expected: impl Fn(usize, Content) -> bool,
    ) -> bool {
        self.local.holds_all(addresses, is_expected)
    }

    /// Keeps a page that it has not asked for, if it is still current.
    pub(crate) fn adopt(&self, manager: NodeId, grant: Grant) -> Offer {
        self.local.change(|holder| {
            holder.admit(manager, grant, now());
            holder.offer(now())
        })
    }

    /// A copy of a page for its manager to pass on.
    pub(crate) fn lend(&self, manager: NodeId, page: &Item) -> Option<Lent> {
        self.local.holder.lock().lend(manager, page, now())
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.local.holder.lock().used_bytes()
    }

    /// Has pages make room for the columns that can be searched.
    pub(crate) fn set_column_bytes(&self, bytes: usize) {
        self.local.change(|holder| holder.set_column_bytes(bytes));
    }

    pub(crate) fn duplicate_bytes(&self) -> usize {
        self.local.holder.lock().duplicate_bytes()
    }

    pub(crate) fn page_table_bytes(&self) -> usize {
        self.manager.state.lock().page_table_bytes()
    }

    /// Gives a bequeathed page to the manager that has inherited it.
    pub(crate) fn surrender(&self, page: &Item, tenancy: Tenancy) -> Option<Page> {
        self.local.holder.lock().surrender(page, tenancy)
    }

    /// Resolves once heirs have taken no page for a while.
    pub(crate) async fn until_claims_end(&self) {
        let mut before = None;
        while before.replace(self.used_bytes()).is_none_or(|before| self.used_bytes() < before) {
            sleep(self.router.timing.heartbeat()).await;
        }
    }

    pub(crate) fn eviction(&self) -> Eviction {
        eviction_of(self.local.holder.lock().policy())
    }

    pub(crate) fn set_eviction(&self, eviction: Eviction) {
        let state = &mut *self.manager.state.lock();
        self.local.holder.lock().set_policy(policy_of(eviction));
        // Under a policy with no trial, nothing would ever replace the old ghosts.
        state.ghosts = Ghosts::default();
        self.manager.account_for(state);
    }

    /// Follows the other nodes, evicts, and tidies the page table. Never returns.
    pub(crate) async fn run(&self) {
        tokio::join!(
            self.subscriber.follow_members(),
            self.evictor.keep_evicting(),
            self.evictor.keep_aging(),
            self.manager.keep_tidying()
        );
    }
}
