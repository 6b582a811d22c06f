//! The manager: keeps the copies of its pages coherent. It answers misses in
//! [`super::loading`], lets writes through in [`super::writing`], and saves last copies in
//! [`super::forwarding`].

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use atoll_placement::{Address, AddressRange, Member, NodeId};
use atoll_runtime::Error;
use atoll_runtime::lease::Lease;
use atoll_runtime::pool::Pool;
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::being_written::BeingWritten;
use super::directory::{Directory, PageCopy};
use super::feeds::{FeedCall, FeedRenewal, Feeds};
use super::followers::{Delivery, Followers};
use super::ghosts::Ghosts;
use super::holder::Shards;
use super::inheritance::{Arrival, BEQUEST_LIFETIME, Bequest};
use super::loading::Load;
use super::throttle::Throttle;
use super::{
    Content, Follow, Item, LocalPages, Notice, Parts, Peers, Position, Renewal, Source, Tuning,
};
use crate::metrics::NodeMetrics;
use crate::router::Router;

/// How many pages are recalled at a time when the directory is full.
const SWEEP_PAGES: usize = 256;

/// Where a manager gets what no holder has. Each read first checks what `ready` does.
#[async_trait]
pub(crate) trait Upstream: Send + Sync {
    /// Succeeds if this node may answer for the address now.
    async fn ready(&self, address: &Address) -> Result<(), Error>;

    /// Whether a page may know an object. Once this is false, [`Manager::recall_below`] removes
    /// those that do.
    fn is_cacheable(&self, address: &Address) -> bool;

    async fn read(&self, item: &Item) -> Result<(Content, Source), Error>;

    /// The keys and records at the start of a range, and the address of the first that did not fit.
    async fn scan(
        &self,
        range: AddressRange,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error>;
}

/// Locked before the holder, wherever both are.
pub(super) struct State {
    pub(super) directory: Directory,
    pub(super) ghosts: Ghosts,
    pub(super) followers: Followers,
    pub(super) feeds: Feeds,
    pub(super) writing: BeingWritten,
    pub(super) loads: BTreeMap<Item, Load>,
    pub(super) bequests: Vec<Bequest>,
    pub(super) arrivals: Vec<Arrival>,
    pub(super) throttle: Throttle,
    pub(super) rng: SmallRng,
}

impl State {
    /// The memory of what it knows about pages.
    pub(super) fn directory_bytes(&self) -> usize {
        self.directory.bytes() + self.ghosts.bytes()
    }
}

pub(crate) struct Manager {
    pub(super) state: Mutex<State>,
    pub(super) local: Arc<LocalPages>,
    pub(super) flats: Arc<Shards>,
    pub(super) router: Arc<Router>,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) upstream: Arc<dyn Upstream>,
    pub(super) tuning: Tuning,
    pub(super) loading: Pool,
    pub(super) forwarding: Pool,
    pub(super) metrics: Arc<NodeMetrics>,
    /// No page is added to a directory of this size.
    pub(super) max_directory_bytes: usize,
    crowded: Notify,
    lease: Arc<Lease>,
}

impl Manager {
    pub(super) fn new(local: Arc<LocalPages>, parts: Parts) -> Self {
        let Parts { router, peers, upstream, lease, budget, metrics, tuning, .. } = parts;
        let state = State {
            directory: Directory::new(router.node),
            ghosts: Ghosts::default(),
            followers: Followers::default(),
            feeds: Feeds::default(),
            writing: BeingWritten::default(),
            loads: BTreeMap::new(),
            bequests: Vec::new(),
            arrivals: Vec::new(),
            throttle: Throttle::new(Instant::now()),
            rng: SmallRng::seed_from_u64(router.node.0),
        };
        let flats = local.holder.lock().shards();
        Self {
            state: Mutex::new(state),
            flats,
            local,
            router,
            peers,
            upstream,
            tuning,
            loading: Pool::new(budget.load_bytes),
            forwarding: Pool::new(budget.forward_bytes),
            metrics,
            max_directory_bytes: if tuning.charges_directory {
                budget.cache_bytes / 4 * 3
            } else {
                usize::MAX
            },
            crowded: Notify::new(),
            lease,
        }
    }

    /// Adds a page that starts at an item which no page covers.
    pub(super) fn open(&self, directory: &mut Directory, page: &Item) {
        directory.open(page, self.local.holder.lock().own_flat(page));
    }

    /// Sends a notice. This node's own holder applies it at once.
    pub(super) fn notify(
        &self,
        followers: &mut Followers,
        node: NodeId,
        notice: Notice,
    ) -> Option<Delivery> {
        if node != self.router.node {
            return Some(followers.send(node, notice, Instant::now()));
        }
        self.local.change(|holder| holder.apply(node, followers.next_position(), notice));
        None
    }

    /// Renews a holder's lease. It waits a while for a notice first, so that one goes out at once.
    pub(crate) async fn follow(&self, holder: NodeId, call: Follow) -> Renewal {
        let asked = Instant::now();
        let news = {
            let state = &mut *self.state.lock();
            if !call.dropped.is_empty() {
                self.unlist_dropped(state, holder, call.dropped);
                self.account_for(state);
            }
            state
                .followers
                .hear(holder, call.applied, call.offer, asked)
                .map(Notify::notified_owned)
        };
        if let Some(news) = news {
            let _ = timeout(self.router.timing.renewal(), news).await;
        }
        // A holder's lease never outlasts our own.
        let lease_end = self.lease.end();
        let notices = self.state.lock().followers.renew(holder, lease_end, Instant::now());
        Renewal { notices, lease: lease_end.saturating_duration_since(asked) }
    }

    /// The same for a member of a remote group.
    pub(crate) async fn feed(&self, call: &FeedCall) -> FeedRenewal {
        let asked = Instant::now();
        let news = {
            let mut state = self.state.lock();
            state.feeds.hear(call, asked).map(Notify::notified_owned)
        };
        if let Some(news) = news {
            let _ = timeout(self.router.timing.renewal(), news).await;
        }
        let lease_end = self.lease.end();
        self.state.lock().feeds.renew(call, asked, lease_end, Instant::now())
    }

    /// Has a remote group told of every later write in an address's directory. Returns the position
    /// before those, and whether the key is being written.
    pub(crate) fn mark(&self, group: &str, address: &Address) -> (Position, bool) {
        let state = &mut *self.state.lock();
        (state.feeds.mark(group, address, Instant::now()), state.writing.contains(address))
    }

    pub(crate) fn remote_members(&self) -> Vec<Member> {
        self.state.lock().feeds.members(Instant::now())
    }

    /// Takes a holder's word that it will never answer from a page again.
    pub(crate) fn dismiss(&self, holder: NodeId) {
        self.state.lock().followers.dismiss(holder, Instant::now());
    }

    /// Takes copies away from their holders, and then out of the directory.
    pub(super) async fn recall(&self, copies: Vec<(Item, PageCopy)>) {
        let deliveries = {
            let followers = &mut self.state.lock().followers;
            let recall = |(page, copy): &(Item, PageCopy)| {
                self.notify(followers, copy.node, Notice::Recall(page.clone()))
            };
            copies.iter().filter_map(recall).collect()
        };
        self.unlist(copies, deliveries).await;
    }

    pub(super) async fn unlist(&self, copies: Vec<(Item, PageCopy)>, deliveries: Vec<Delivery>) {
        join_all(deliveries.into_iter().map(Delivery::done)).await;
        let state = &mut *self.state.lock();
        for (page, copy) in copies {
            state.directory.remove_copy(&page, copy.node, copy.granted);
        }
        self.account_for(state);
    }

    /// Charges the directory's memory to this node's cache.
    pub(super) fn account_for(&self, state: &State) {
        if self.tuning.charges_directory {
            self.local.change(|holder| holder.set_directory_bytes(state.directory_bytes()));
        }
        if state.directory.bytes() > self.max_directory_bytes / 8 * 7 {
            self.crowded.notify_one();
        }
    }

    /// Forgets holders that have gone, and keeps the directory within its size. Never returns.
    pub(super) async fn keep_tidying(&self) {
        let lease = self.router.timing.lease;
        loop {
            let crowded = timeout(lease, self.crowded.notified()).await.is_ok();
            let copies = {
                let State { directory, followers, feeds, bequests, .. } = &mut *self.state.lock();
                bequests.retain(|bequest| bequest.made_at.elapsed() < BEQUEST_LIFETIME);
                if let Some(cutoff) = Instant::now().checked_sub(lease * 2) {
                    feeds.forget_silent(cutoff);
                    followers
                        .forget_silent(cutoff)
                        .into_iter()
                        .for_each(|n| directory.remove_holder(n));
                }
                let pages = if crowded { directory.sweep(SWEEP_PAGES) } else { Vec::new() };
                retire(directory, pages)
            };
            self.recall(copies).await;
        }
    }
}

/// Stops pages from being granted again, and returns their copies.
pub(super) fn retire(directory: &mut Directory, pages: Vec<Item>) -> Vec<(Item, PageCopy)> {
    let mut copies = Vec::new();
    for page in pages {
        if let Some(entry) = directory.get_mut(&page) {
            (entry.retired, entry.heirloom) = (true, None);
            copies.extend(entry.copies.iter().map(|copy| (page.clone(), *copy)));
        }
        directory.close_if_unused(&page);
    }
    copies
}
