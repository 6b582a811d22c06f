//! The cooperative cache: one pool of pages over the memory of all nodes.
//!
//! Each node plays two parts. As a *holder* it keeps pages and answers reads from them. As a
//! *manager* it knows who holds the pages of its buckets, finds a page for whoever misses, and
//! tells holders what to forget. Two rules make a local read linearizable:
//!
//! - A holder uses a page only under a lease from its manager, and gets a lease only together
//!   with every notice so far.
//! - A write goes ahead only when each holder has applied its notice or has lost that lease.
//!
//! The rules are plain structs ([`holder`], [`directory`], [`followers`], [`feeds`], [`policy`]).
//! The other modules move their messages.

mod affinity;
mod being_written;
mod directory;
mod eviction;
mod feeds;
mod followers;
mod following;
mod forwarding;
mod ghosts;
mod granting;
mod holder;
mod inheritance;
mod intention;
mod loading;
mod manager;
mod messages;
mod offer;
mod page;
mod peers;
mod policy;
mod throttle;
mod writing;

use std::sync::Arc;

use atoll_api::Eviction;
use atoll_placement::{Address, NodeId, Place, Table};
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::Lease;
use atoll_runtime::pool::Pool;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::affinity::Jobs;
pub(crate) use self::affinity::Located;
pub(crate) use self::feeds::{FeedCall, FeedNotice, FeedRenewal};
use self::holder::{Holder, Shards};
pub(crate) use self::holder::{PAGE_OVERHEAD_BYTES, WARM_KEYS, flat_cost_bytes};
pub(crate) use self::inheritance::Bequeathed;
pub(crate) use self::manager::{Manager, Upstream};
pub use self::messages::Source;
pub(crate) use self::messages::{
    Body, Fetched, Follow, Grant, Holding, Lent, Notice, Parcel, Position, Release, Renewal, Stamp,
    Standing, Tier, Update, Victim,
};
pub(crate) use self::offer::{Lot, Offer};
pub(crate) use self::page::{Content, Extent, Item, PAGE_BYTES, Page, SMALLEST_ROW_BYTES};
pub(crate) use self::peers::{Counterpart, Peers};
pub(crate) use self::writing::{Afterwards, Writing};
use crate::metrics::NodeMetrics;
use crate::router::Router;

/// What a miss is taken to need. Most need less, and a page of one large object twice as much.
pub(crate) const MISS_BYTES: usize = 64 << 10;

/// A node's pages, and the signal that wakes its evictor.
struct LocalPages {
    holder: Mutex<Holder>,
    untidy: Notify,
}

impl LocalPages {
    fn change<T>(&self, change: impl FnOnce(&mut Holder) -> T) -> T {
        let mut holder = self.holder.lock();
        let result = change(&mut holder);
        if holder.needs_tidying() {
            self.untidy.notify_one();
        }
        result
    }
}

/// What a cache is built from.
pub(crate) struct Parts {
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

/// What a replay may turn off, to measure it.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Whether a node's directory takes room from its pages.
    pub charges_directory: bool,
    /// Whether managers note which nodes read a page.
    pub tracks_intentions: bool,
    /// Whether a miss is answered from another node's memory.
    pub borrows: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { charges_directory: true, tracks_intentions: true, borrows: true }
    }
}

pub(crate) struct Cache {
    local: Arc<LocalPages>,
    flats: Arc<Shards>,
    router: Arc<Router>,
    metrics: Arc<NodeMetrics>,
    misses: Pool,
    pub(crate) jobs: Jobs,
    pub(crate) manager: Arc<Manager>,
}

impl Cache {
    pub(crate) fn new(parts: Parts) -> Self {
        let mut holder = Holder::new(parts.router.node, parts.budget.cache_bytes, parts.eviction);
        holder.subscribe(parts.router.node, parts.lease.clone());
        let flats = holder.shards();
        let local = Arc::new(LocalPages { holder: Mutex::new(holder), untidy: Notify::new() });
        Self {
            local: local.clone(),
            flats,
            router: parts.router.clone(),
            metrics: parts.metrics.clone(),
            jobs: Jobs::default(),
            misses: Pool::new(parts.budget.miss_bytes),
            manager: Arc::new(Manager::new(local, parts)),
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
            return self.flats.read(place.hash, place.key, answer);
        }
        let item = Item::object(place.address());
        let content = self.local.holder.lock().read(&item)?;
        Some(answer(content.as_deref()))
    }

    /// Makes the hits on a few keys that are about to follow faster.
    pub(crate) fn warm(&self, places: &[Place]) {
        self.flats.warm(places);
    }

    /// Reads an item from this node's memory, else a peer's, else the volume.
    pub(crate) async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        if let Some(content) = self.local.holder.lock().read(item) {
            return Ok((content, Source::Local));
        }
        // Whoever reads a chunk has reserved memory for it.
        let _room = match item.chunk {
            None => Some(self.misses.reserve(self.router.lane(&item.address), MISS_BYTES).await),
            Some(_) => None,
        };
        // The miss that this one waited behind may have brought its page.
        if let Some(content) = self.local.holder.lock().read(item) {
            return Ok((content, Source::Local));
        }
        let fetch = async |manager| {
            let keep = self.local.holder.lock().takes_pages();
            let fetched = match manager == self.router.node {
                true => self.manager.fetch(manager, item, keep).await?,
                false => self.manager.peers.to(manager)?.fetch(item, keep).await?,
            };
            if let Some(grant) = fetched.grant {
                self.local.change(|holder| holder.admit(manager, grant));
            }
            Ok((fetched.content, fetched.source))
        };
        let owner = |table: &Table| table.bucket_at(&item.address).owner;
        self.router.keep_trying(owner, |owner| self.router.while_member(owner, &fetch)).await
    }

    /// The page that covers an item, if this node has it.
    pub(crate) fn page_at(&self, item: &Item) -> Option<Page> {
        self.local.holder.lock().page_at(item)
    }

    /// Whether `is_expected` accepts the content of each object, all at one instant and from this
    /// node's memory. It gets the index of the address.
    pub(crate) fn holds_all<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Address>,
        is_expected: impl Fn(usize, Content) -> bool,
    ) -> bool {
        // No write of a page that is under a lease goes ahead while its holder is locked.
        let holder = self.local.holder.lock();
        addresses.into_iter().enumerate().all(|(index, address)| {
            holder
                .peek(&Item::object(address.clone()))
                .is_some_and(|content| is_expected(index, content))
        })
    }

    /// Keeps a page that it has not asked for, if it is still current.
    pub(crate) fn adopt(&self, manager: NodeId, grant: Grant) -> Offer {
        self.local.change(|holder| {
            holder.admit(manager, grant);
            holder.offer()
        })
    }

    /// A copy of a page for its manager to pass on.
    pub(crate) fn lend(&self, manager: NodeId, page: &Item) -> Option<Lent> {
        self.local.holder.lock().lend(manager, page)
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

    pub(crate) fn directory_bytes(&self) -> usize {
        self.manager.state.lock().directory_bytes()
    }

    /// Follows the other nodes, evicts, and tidies the directory. Never returns.
    pub(crate) async fn run(self: &Arc<Self>) {
        tokio::join!(
            self.follow_members(),
            self.keep_evicting(),
            self.keep_aging(),
            self.manager.keep_tidying()
        );
    }
}
