//! The manager: keeps the copies of its pages coherent, by grants, notices and leases.
//!
//! The loader, the invalidator, the forwarder and the hand-over of pages all work on its state.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_cache::{
    Delivery, FeedCall, FeedRenewal, Feeds, Follow, Followers, Ghosts, Grant, Holding, Item,
    Notice, Page, PageCopy, PageTable, PendingWrites, Position, Renewal, Standing, Throttle,
};
use atoll_placement::{Address, Member, NodeId};
use atoll_runtime::lease::Lease;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::local_pages::LocalPages;
use super::state::{BEQUEST_LIFETIME, State};
use super::tuning::Tuning;
use crate::clock::now;
use crate::router::Router;

/// How many pages are recalled at a time when the page table is full.
const SWEEP_PAGES: usize = 256;

pub(crate) struct Manager {
    pub(super) state: Mutex<State>,
    pub(super) local: Arc<LocalPages>,
    pub(super) router: Arc<Router>,
    pub(super) tuning: Tuning,
    /// No page is added to a page table of this size.
    pub(super) max_page_table_bytes: usize,
    /// Signals that the page table is nearly full.
    crowded: Notify,
    lease: Arc<Lease>,
}

impl Manager {
    pub(super) fn new(
        local: Arc<LocalPages>,
        router: Arc<Router>,
        lease: Arc<Lease>,
        cache_bytes: usize,
        tuning: Tuning,
    ) -> Self {
        let state = State {
            page_table: PageTable::new(router.node),
            ghosts: Ghosts::default(),
            followers: Followers::default(),
            feeds: Feeds::default(),
            pending_writes: PendingWrites::new(local.holder.lock().shards()),
            loads: BTreeMap::new(),
            bequests: Vec::new(),
            arrivals: Vec::new(),
            throttle: Throttle::new(now()),
            rng: SmallRng::seed_from_u64(router.node.0),
        };
        let max_page_table_bytes =
            if tuning.charges_directory { cache_bytes / 4 * 3 } else { usize::MAX };
        Self {
            state: Mutex::new(state),
            local,
            router,
            tuning,
            max_page_table_bytes,
            crowded: Notify::new(),
            lease,
        }
    }

    /// Adds a page that starts at an item which no page covers.
    pub(super) fn open(&self, page_table: &mut PageTable, page: &Item) {
        page_table.open(page, self.local.holder.lock().own_flat(page));
    }

    /// Sends a notice. This node's own holder applies it at once.
    pub(super) fn notify(
        &self,
        followers: &mut Followers,
        node: NodeId,
        notice: Notice,
    ) -> Option<Delivery> {
        if node != self.router.node {
            return Some(followers.send(node, notice, now()));
        }
        self.local.change(|holder| holder.apply(node, followers.next_position(), notice, now));
        None
    }

    /// Renews a holder's lease. It waits a while for a notice first, so that one goes out at once.
    pub(crate) async fn follow(&self, holder: NodeId, call: Follow) -> Renewal {
        let asked = now();
        let news = {
            let state = &mut *self.state.lock();
            if !call.dropped.is_empty() {
                self.unlist_dropped(state, holder, call.dropped);
                self.account_for(state);
            }
            state.followers.hear(holder, call.applied, call.offer, asked)
        };
        if let Some(news) = news {
            let _ = timeout(self.router.timing.renewal(), news).await;
        }
        // A holder's lease never outlasts our own.
        let lease_end = self.lease.end().into_std();
        let notices = self.state.lock().followers.renew(holder, lease_end, now());
        Renewal { notices, lease: lease_end.saturating_duration_since(asked) }
    }

    /// Like [`Self::follow`], for a member of a remote group.
    pub(crate) async fn feed(&self, call: &FeedCall) -> FeedRenewal {
        let asked = now();
        let news = self.state.lock().feeds.hear(call, asked);
        if let Some(news) = news {
            let _ = timeout(self.router.timing.renewal(), news).await;
        }
        let lease_end = self.lease.end().into_std();
        self.state.lock().feeds.renew(call, asked, lease_end, now())
    }

    /// Has a remote group told of every later write in an address's directory. Returns the position
    /// before those, and whether the key is being written.
    pub(crate) fn mark(&self, group: &str, address: &Address) -> (Position, bool) {
        let state = &mut *self.state.lock();
        (state.feeds.mark(group, address, now()), state.pending_writes.contains(address))
    }

    pub(crate) fn remote_members(&self) -> Vec<Member> {
        self.state.lock().feeds.members(now())
    }

    /// Takes a holder's word that it will never answer from a page again.
    pub(crate) fn dismiss(&self, holder: NodeId) {
        self.state.lock().followers.dismiss(holder, now());
    }

    /// Takes copies away from their holders, and then out of the page table.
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

    /// Takes copies out of the page table, once their holders can no longer answer from them.
    pub(super) async fn unlist(&self, copies: Vec<(Item, PageCopy)>, deliveries: Vec<Delivery>) {
        join_all(deliveries.into_iter().map(until_delivered)).await;
        let state = &mut *self.state.lock();
        for (page, copy) in copies {
            state.page_table.remove_copy(&page, copy.node, copy.granted);
        }
        self.account_for(state);
    }

    /// Charges the page table's memory to this node's cache.
    pub(super) fn account_for(&self, state: &State) {
        if self.tuning.charges_directory {
            self.local.change(|holder| holder.set_page_table_bytes(state.page_table_bytes()));
        }
        if state.page_table.bytes() > self.max_page_table_bytes / 8 * 7 {
            self.crowded.notify_one();
        }
    }

    /// Forgets holders that have gone, and keeps the page table within its size. Never returns.
    pub(super) async fn keep_tidying(&self) {
        let lease = self.router.timing.lease;
        loop {
            let crowded = timeout(lease, self.crowded.notified()).await.is_ok();
            let copies = {
                let State { page_table, followers, feeds, bequests, .. } = &mut *self.state.lock();
                bequests.retain(|bequest| bequest.made_at.elapsed() < BEQUEST_LIFETIME);
                if let Some(cutoff) = now().checked_sub(lease * 2) {
                    feeds.forget_silent(cutoff);
                    followers
                        .forget_silent(cutoff)
                        .into_iter()
                        .for_each(|n| page_table.remove_holder(n));
                }
                let pages = if crowded { page_table.sweep(SWEEP_PAGES) } else { Vec::new() };
                page_table.retire(pages)
            };
            self.recall(copies).await;
        }
    }

    /// Lists a node as a holder. Returns what is left to send to it.
    pub(super) fn grant(
        &self,
        state: &mut State,
        page: &Page,
        node: NodeId,
        standing: Standing,
    ) -> Option<Grant> {
        state.page_table.get_mut(&page.id).filter(|_| page.is_useful())?;
        let position = match node == self.router.node {
            true => state.followers.next_position(),
            false => state.followers.grant(node, now()),
        };
        state.page_table.add_copy(&page.id, node, position, standing.tier);
        let grant = Grant { page: page.clone(), position, standing };
        if node == self.router.node && page.id.is_flat() {
            // It may soon have no entry, and a write could not reach it on its way.
            self.local.change(|holder| holder.admit(node, grant, now()));
            return None;
        }
        Some(grant)
    }

    pub(super) fn recall_later(self: &Arc<Self>, copies: Vec<(Item, PageCopy)>) {
        let manager = self.clone();
        tokio::spawn(async move { manager.recall(copies).await });
    }

    pub(super) fn unlist_dropped(&self, state: &mut State, holder: NodeId, dropped: Vec<Holding>) {
        for Holding { page, position, uses } in dropped {
            self.count_uses(state, &page, holder, uses);
            if let Some(entry) = state.page_table.get_mut(&page)
                && entry.copies.iter().any(|c| c.granted == position && c.leaving && !c.duplicate)
            {
                // It had no room for the page, which would otherwise return with its next read.
                entry.intentions.forget(holder);
            }
            state.page_table.remove_copy(&page, holder, position);
        }
    }

    pub(super) fn count_uses(&self, state: &mut State, page: &Item, node: NodeId, uses: u32) {
        if let Some(entry) =
            state.page_table.get_mut(page).filter(|_| self.tuning.tracks_intentions)
        {
            entry.intentions.count(node, uses);
        }
    }
}

/// Resolves once a follower cannot answer without having applied a notice.
pub(super) async fn until_delivered(Delivery { applied, lease_end }: Delivery) {
    let _ = timeout_at(lease_end.into(), applied).await;
}
