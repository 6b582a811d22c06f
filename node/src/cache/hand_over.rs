//! How a bucket's pages and their page table follow it to its next owner.
//!
//! The old manager *bequeaths* the range: its holders keep their hot pages, but never answer from
//! them again. Each is then as the bucket was when it was let go of. The new manager fetches the
//! list, and notes every key that it writes meanwhile. It *claims* a page from its holder on a miss
//! or in its turn, leaves holes for those keys, and grants it like any other.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_cache::{Bequeathed, ENTRY_BYTES, Extent, FeedNotice, Item, Notice, Unclaimed};
use atoll_placement::{AddressRange, Tenancy};
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout};

use super::forwarder::Forwarder;
use super::loader::Loader;
use super::manager::Manager;
use super::state::{Arrival, Bequest, State};
use crate::clock::now;
use crate::transport::Peers;

/// Keeps a part of the list within one message, whatever its keys.
const PAGES_PER_PART: usize = 1024;
/// How many pages of one bucket are claimed at once in the background.
const CLAIMS: usize = 4;

/// A predecessor's page table, as far as it has been fetched.
pub(crate) struct Inheritance {
    tenancy: Tenancy,
    range: AddressRange,
    pages: Vec<Bequeathed>,
}

impl Inheritance {
    pub(crate) fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }
}

/// Bequeaths the pages of the buckets that this node lets go of, and inherits those of the buckets
/// that it takes over.
pub(crate) struct PageHandOver {
    pub(super) manager: Arc<Manager>,
    pub(super) loader: Arc<Loader>,
    pub(super) forwarder: Arc<Forwarder>,
    pub(super) peers: Arc<dyn Peers>,
}

impl PageHandOver {
    /// Resolves once no copy of a page in the range can answer. The upstream must have stopped
    /// answering for the range, with all its writes done.
    pub(crate) async fn bequeath(&self, range: &AddressRange, tenancy: Tenancy) {
        let (copies, deliveries) = {
            let state = &mut *self.manager.state.lock();
            state.arrivals.retain(|arrival| !arrival.range.overlaps(range));
            let all = state.page_table.pages_where(|page| range.contains(&page.address));
            let listed = all.iter().filter_map(|page| {
                let entry = state.page_table.get_mut(page).filter(|entry| !entry.retired)?;
                // This node's own copy is the one to spare, since it is shedding load.
                let copy =
                    entry.copies.iter().min_by_key(|c| (c.leaving, c.node == tenancy.node))?;
                Some(Bequeathed {
                    page: page.clone(),
                    extent: entry.extent.clone(),
                    holder: copy.node,
                })
            });
            let mut pages = Vec::from_iter(listed);
            self.add_own_flats(state, range, &mut pages);
            state.bequests.push(Bequest { tenancy, made_at: Instant::now(), pages });

            let copies = state.page_table.retire(all);
            let holders =
                copies.iter().map(|(_, copy)| copy.node).chain([self.manager.router.node]);
            let holders = BTreeSet::from_iter(holders);
            let notice = Notice::Bequeath { range: range.clone(), tenancy };
            let tell = |node| self.manager.notify(&mut state.followers, node, notice.clone());
            (
                copies,
                holders
                    .into_iter()
                    .filter_map(tell)
                    .chain(state.feeds.tell_all(FeedNotice::Ended(tenancy)))
                    .collect(),
            )
        };
        self.manager.unlist(copies, deliveries).await;
    }

    /// Adds the flat keys that have no entry to a bequest's list. Lists lie outside the cache, so
    /// together they get no more lines than a full page table has.
    fn add_own_flats(&self, state: &State, range: &AddressRange, pages: &mut Vec<Bequeathed>) {
        let lines: usize = state.bequests.iter().map(|bequest| bequest.pages.len()).sum();
        let limit =
            (self.manager.max_page_table_bytes / ENTRY_BYTES).saturating_sub(lines + pages.len());
        let own = self.manager.local.holder.lock().hot_own_flats(range, limit, now());
        let unlisted = own.into_iter().filter(|page| state.page_table.page_at(page).is_none());
        let holder = self.manager.router.node;
        pages.extend(unlisted.map(|page| Bequeathed { page, extent: Extent::One, holder }));
        pages.sort_by(|a, b| a.page.cmp(&b.page));
    }

    /// The part of a bequest's list that lies in `range` and follows the page `after`.
    pub(crate) fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Vec<Bequeathed> {
        let state = self.manager.state.lock();
        let bequest = state.bequests.iter().find(|bequest| bequest.tenancy == tenancy);
        let pages = bequest.map_or(&[][..], |bequest| &bequest.pages);
        let rest = &pages[pages.partition_point(|line| Some(&line.page) <= after)..];
        let own = rest.iter().filter(|line| range.contains(&line.page.address));
        own.take(PAGES_PER_PART).cloned().collect()
    }

    /// Fetches the first part of a list. It gives up soon, since the bucket waits for it.
    pub(crate) async fn ask_for(&self, tenancy: Tenancy, range: &AddressRange) -> Inheritance {
        let first =
            timeout(self.manager.router.timing.retry(), self.fetch_part(tenancy, range, None))
                .await;
        Inheritance { tenancy, range: range.clone(), pages: first.unwrap_or_default() }
    }

    async fn fetch_part(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Vec<Bequeathed> {
        if tenancy.node == self.manager.router.node {
            return self.list_bequest(tenancy, range, after);
        }
        // Whatever is not inherited is read from the volume.
        let fetch =
            async { self.peers.to(tenancy.node)?.list_bequest(tenancy, range, after).await };
        fetch.await.unwrap_or_default()
    }

    /// Takes what has been fetched into the page table. Call it before the range takes a write, and
    /// [`Self::bequeath`] when it takes no more. The future brings the rest, and claims it all.
    pub(crate) fn inherit(
        self: &Arc<Self>,
        range: &AddressRange,
        mut all: Vec<Inheritance>,
    ) -> impl Future<Output = ()> + use<> {
        self.manager
            .state
            .lock()
            .arrivals
            .push(Arrival { range: range.clone(), written: BTreeSet::new() });
        let mut pages = Vec::from_iter(all.iter().flat_map(|part| self.enter(part)));
        let (this, range) = (self.clone(), range.clone());
        async move {
            for part in &mut all {
                while let Some(last) = part.pages.get(PAGES_PER_PART - 1) {
                    part.pages = this.fetch_part(part.tenancy, &part.range, Some(&last.page)).await;
                    pages.extend(this.enter(part));
                }
            }
            this.manager.state.lock().arrivals.retain(|arrival| arrival.range != range);
            stream::iter(pages).for_each_concurrent(CLAIMS, |page| this.bring(page)).await;
        }
    }

    /// Returns the pages that went into the page table.
    fn enter(&self, Inheritance { tenancy, range, pages }: &Inheritance) -> Vec<Item> {
        let state = &mut *self.manager.state.lock();
        let State { page_table, arrivals, .. } = state;
        let Some(arrival) = arrivals.iter().find(|arrival| arrival.range == *range) else {
            return Vec::new();
        };
        let mut entered = Vec::new();
        for Bequeathed { page, extent, holder } in pages {
            // A split may have cut through it.
            let is_whole =
                extent.range(page).is_none_or(|own| own.clone().until(range.end.clone()) == own);
            let since =
                arrival.written.range(&page.address..).map(|address| Item::object(address.clone()));
            let written =
                since.take_while(|item| extent.covers(page, item)).map(|item| item.address.key);
            let unclaimed =
                Unclaimed { holder: *holder, tenancy: *tenancy, written: written.collect() };
            if is_whole
                && page_table.bytes() < self.manager.max_page_table_bytes
                && page_table.inherit(page, extent, unclaimed)
            {
                entered.push(page.clone());
            }
        }
        self.manager.account_for(state);
        entered
    }

    /// Claims a page that no miss has. One that its old owner held comes here, and any other stays
    /// where it is.
    async fn bring(&self, page: Item) {
        let (holder, granted) = {
            let state = &mut *self.manager.state.lock();
            let Some(unclaimed) =
                state.page_table.get_mut(&page).and_then(|entry| entry.unclaimed.as_deref())
            else {
                return;
            };
            let holder = if unclaimed.holder == unclaimed.tenancy.node {
                self.manager.router.node
            } else {
                unclaimed.holder
            };
            let keep = holder != self.manager.router.node
                || self.manager.local.holder.lock().takes_pages();
            (holder, self.loader.load_for(state, page, holder, keep))
        };
        if let Some(grant) = granted.await {
            self.forwarder.deliver(holder, grant).await;
        }
    }
}
