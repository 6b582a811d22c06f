//! How a bucket's pages and their directory follow it to its next owner.
//!
//! The old manager *bequeaths* the range: its holders keep their hot pages, but never answer from
//! them again. Each is then as the bucket was when it was let go of. The new manager fetches the
//! list, and notes every key that it writes meanwhile. It *claims* a page from its holder on a miss
//! or in its turn, leaves holes for those keys, and grants it like any other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::directory::ENTRY_BYTES;
use super::holder::HOT_TIME;
use super::manager::{Manager, State, retire};
use super::{Cache, Extent, FeedNotice, Item, Notice, Page, Source};

/// How long an old manager keeps the list of what it has bequeathed.
pub(super) const BEQUEST_LIFETIME: Duration = Duration::from_secs(60);
/// Keeps a part of the list within one message, whatever its keys.
const PAGES_PER_PART: usize = 1024;
/// How many pages of one bucket are claimed at once in the background.
const CLAIMS: usize = 4;
/// With more writes than this before the list is in, the rest of it is given up.
const MAX_WRITES: usize = 1 << 14;

/// A line of a bequeathed directory.
#[derive(Clone, Debug)]
pub(crate) struct Bequeathed {
    pub(crate) page: Item,
    pub(crate) extent: Extent,
    pub(crate) holder: NodeId,
}

/// The directory of a range that this node has let go of.
pub(super) struct Bequest {
    tenancy: Tenancy,
    pub(super) made_at: Instant,
    pages: Vec<Bequeathed>,
}

/// A page in this node's directory that it has not claimed yet.
pub(super) struct Heirloom {
    holder: NodeId,
    tenancy: Tenancy,
    /// The keys that have been written since.
    pub(super) written: BTreeSet<Bytes>,
}

/// A range whose list is on its way, and the keys written in it since this node took it over.
pub(super) struct Arrival {
    range: AddressRange,
    written: BTreeSet<Address>,
}

impl Arrival {
    /// Returns false once it has had too many.
    pub(super) fn note_write(&mut self, address: &Address) -> bool {
        if self.range.contains(address) {
            self.written.insert(address.clone());
        }
        self.written.len() <= MAX_WRITES
    }
}

/// A predecessor's directory, as far as it has been fetched.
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

impl Manager {
    /// Resolves once no copy of a page in the range can answer. The upstream must have stopped
    /// answering for the range, with all its writes done.
    pub(crate) async fn bequeath(&self, range: &AddressRange, tenancy: Tenancy) {
        let (copies, deliveries) = {
            let state = &mut *self.state.lock();
            state.arrivals.retain(|arrival| !arrival.range.overlaps(range));
            let all = state.directory.pages_where(|page| range.contains(&page.address));
            let listed = all.iter().filter_map(|page| {
                let entry = state.directory.get_mut(page).filter(|entry| !entry.retired)?;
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

            let copies = retire(&mut state.directory, all);
            let holders = copies.iter().map(|(_, copy)| copy.node).chain([self.router.node]);
            let holders = BTreeSet::from_iter(holders);
            let notice = Notice::Bequeath { range: range.clone(), tenancy };
            let tell = |node| self.notify(&mut state.followers, node, notice.clone());
            (
                copies,
                holders
                    .into_iter()
                    .filter_map(tell)
                    .chain(state.feeds.tell_all(FeedNotice::Ended(tenancy)))
                    .collect(),
            )
        };
        self.unlist(copies, deliveries).await;
    }

    /// Adds the flat keys that have no entry to a bequest's list. Lists lie outside the cache, so
    /// together they get no more lines than a full directory has.
    fn add_own_flats(&self, state: &State, range: &AddressRange, pages: &mut Vec<Bequeathed>) {
        let lines: usize = state.bequests.iter().map(|bequest| bequest.pages.len()).sum();
        let limit = (self.max_directory_bytes / ENTRY_BYTES).saturating_sub(lines + pages.len());
        let own = self.local.holder.lock().hot_own_flats(range, limit);
        let unlisted = own.into_iter().filter(|page| state.directory.page_at(page).is_none());
        let holder = self.router.node;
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
        let state = self.state.lock();
        let bequest = state.bequests.iter().find(|bequest| bequest.tenancy == tenancy);
        let pages = bequest.map_or(&[][..], |bequest| &bequest.pages);
        let rest = &pages[pages.partition_point(|line| Some(&line.page) <= after)..];
        let own = rest.iter().filter(|line| range.contains(&line.page.address));
        own.take(PAGES_PER_PART).cloned().collect()
    }

    /// Fetches the first part of a list. It gives up soon, since the bucket waits for it.
    pub(crate) async fn ask_for(&self, tenancy: Tenancy, range: &AddressRange) -> Inheritance {
        let first =
            timeout(self.router.timing.retry(), self.fetch_part(tenancy, range, None)).await;
        Inheritance { tenancy, range: range.clone(), pages: first.unwrap_or_default() }
    }

    async fn fetch_part(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Vec<Bequeathed> {
        if tenancy.node == self.router.node {
            return self.list_bequest(tenancy, range, after);
        }
        // Whatever is not inherited is read from the volume.
        let fetch =
            async { self.peers.to(tenancy.node)?.list_bequest(tenancy, range, after).await };
        fetch.await.unwrap_or_default()
    }

    /// Takes what has been fetched into the directory. Call it before the range takes a write, and
    /// [`Self::bequeath`] when it takes no more. The future brings the rest, and claims it all.
    pub(crate) fn inherit(
        self: &Arc<Self>,
        range: &AddressRange,
        mut all: Vec<Inheritance>,
    ) -> impl Future<Output = ()> + use<> {
        self.state.lock().arrivals.push(Arrival { range: range.clone(), written: BTreeSet::new() });
        let mut pages = Vec::from_iter(all.iter().flat_map(|part| self.enter(part)));
        let (manager, range) = (self.clone(), range.clone());
        async move {
            for part in &mut all {
                while let Some(last) = part.pages.get(PAGES_PER_PART - 1) {
                    part.pages =
                        manager.fetch_part(part.tenancy, &part.range, Some(&last.page)).await;
                    pages.extend(manager.enter(part));
                }
            }
            manager.state.lock().arrivals.retain(|arrival| arrival.range != range);
            stream::iter(pages).for_each_concurrent(CLAIMS, |page| manager.bring(page)).await;
        }
    }

    /// Returns the pages that went into the directory.
    fn enter(&self, Inheritance { tenancy, range, pages }: &Inheritance) -> Vec<Item> {
        let state = &mut *self.state.lock();
        let State { directory, arrivals, .. } = state;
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
            let heirloom =
                Heirloom { holder: *holder, tenancy: *tenancy, written: written.collect() };
            if is_whole
                && directory.bytes() < self.max_directory_bytes
                && directory.inherit(page, extent, heirloom)
            {
                entered.push(page.clone());
            }
        }
        self.account_for(state);
        entered
    }

    /// Claims a page that no miss has. One that its old owner held comes here, and any other stays
    /// where it is.
    async fn bring(self: &Arc<Self>, page: Item) {
        let (holder, granted) = {
            let state = &mut *self.state.lock();
            let Some(heirloom) =
                state.directory.get_mut(&page).and_then(|entry| entry.heirloom.as_deref())
            else {
                return;
            };
            let holder = if heirloom.holder == heirloom.tenancy.node {
                self.router.node
            } else {
                heirloom.holder
            };
            let keep = holder != self.router.node || self.local.holder.lock().takes_pages();
            (holder, self.load_for(state, page, holder, keep))
        };
        if let Some(grant) = granted.await {
            self.deliver(holder, grant).await;
        }
    }

    /// Takes a bequeathed page from its holder.
    pub(super) async fn claim(&self, id: &Item, heirloom: &Heirloom) -> Option<(Page, Source)> {
        if heirloom.holder == self.router.node {
            return Some((
                self.local.holder.lock().surrender(id, heirloom.tenancy)?,
                Source::Local,
            ));
        }
        let claim = async { self.peers.to(heirloom.holder)?.claim(id, heirloom.tenancy).await };
        Some((timeout(self.router.timing.heartbeat(), claim).await.ok()?.ok()??, Source::Peer))
    }
}

impl Cache {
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

    /// Never returns.
    pub(super) async fn keep_aging(&self) {
        loop {
            sleep(HOT_TIME / 2).await;
            self.local.holder.lock().drop_unclaimed();
        }
    }
}
