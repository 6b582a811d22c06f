//! How a manager answers a miss.
//!
//! It starts a *load*: get the page from a holder, else from upstream, then grant it. Misses that
//! arrive meanwhile join the load. Keys that are written meanwhile become holes, so what is granted
//! is current at the moment of the grant. [`super::granting`] has that last step.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_core::blobs::CHUNK_BYTES;
use atoll_placement::NodeId;
use atoll_runtime::Error;
use atoll_runtime::pool::Lane;
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::directory::PageCopy;
use super::forwarding::Placement;
use super::manager::{Manager, State, retire};
use super::page::{MAX_PAGE_BYTES, PAGE_BYTES};
use super::{Body, Content, Extent, Fetched, Grant, Item, Lent, Page, Source};

/// How many holders are asked for a page before the upstream is.
const HOLDERS_TO_ASK: usize = 2;

pub(super) struct Load {
    pub(super) misses: Vec<Miss>,
    /// Keys whose writes overlap the load.
    pub(super) written: BTreeSet<Bytes>,
    /// Where the page goes if the load saves its last copy.
    pub(super) placement: Option<Placement>,
}

/// Why a page is loaded.
pub(super) enum Purpose {
    /// This holder wants this item.
    Miss(NodeId, Item),
    /// This holder is about to drop the last copy.
    Rescue(NodeId),
    /// It was bequeathed.
    Claim,
}

pub(super) struct Miss {
    pub(super) holder: NodeId,
    pub(super) item: Item,
    pub(super) keep: bool,
    pub(super) reply: oneshot::Sender<Result<Served, Error>>,
}

/// What a miss got from a load. The default is nothing, and the item is then read past the cache.
#[derive(Default)]
pub(super) struct Served {
    pub(super) answer: Option<(Content, Source)>,
    pub(super) grant: Option<Grant>,
    /// The page that answered, as it was at that time.
    pub(super) page: Option<Page>,
}

impl Manager {
    /// Answers a holder's miss, with the page if it wants to `keep` one.
    pub(crate) async fn fetch(
        self: &Arc<Self>,
        holder: NodeId,
        item: &Item,
        keep: bool,
    ) -> Result<Fetched, Error> {
        let Served { answer, grant, .. } = self.miss(holder, item, keep).await?;
        let (content, source) = match answer {
            Some(answer) => answer,
            None => self.upstream.read(item).await?,
        };
        Ok(Fetched { content, source, grant })
    }

    /// The page that knows an item, for a remote group, or else the item alone.
    pub(crate) async fn export(self: &Arc<Self>, item: &Item) -> Result<Body, Error> {
        Ok(match self.miss(self.router.node, item, false).await?.page {
            Some(page) => Body::Page(page),
            None => Body::Bare(item.clone(), self.upstream.read(item).await?.0),
        })
    }

    async fn miss(
        self: &Arc<Self>,
        holder: NodeId,
        item: &Item,
        keep: bool,
    ) -> Result<Served, Error> {
        self.upstream.ready(&item.address).await?;
        let (reply, served) = oneshot::channel();
        self.join_load(&mut self.state.lock(), Miss { holder, item: item.clone(), keep, reply });
        served.await.unwrap_or_else(|_| Ok(Served::default()))
    }

    /// Lets a miss wait for its page. One that can have no page is dropped.
    fn join_load(self: &Arc<Self>, state: &mut State, miss: Miss) {
        let item = &miss.item;
        if item.chunk.is_none()
            && (state.writing.contains(&item.address) || !self.upstream.is_cacheable(&item.address))
        {
            return;
        }
        let page = match state.directory.page_at(item) {
            Some((_, entry)) if entry.retired => return,
            Some((page, _)) => page.clone(),
            None if state.directory.bytes() >= self.max_directory_bytes => return,
            None => {
                self.open(&mut state.directory, item);
                item.clone()
            }
        };
        if !state.loads.contains_key(&page) {
            self.start_load(state, page.clone(), Purpose::Miss(miss.holder, item.clone()));
        }
        state.loads.entry(page).and_modify(|load| load.misses.push(miss));
    }

    /// Claims a bequeathed page, for `holder` to `keep`.
    pub(super) fn load_for(
        self: &Arc<Self>,
        state: &mut State,
        page: Item,
        holder: NodeId,
        keep: bool,
    ) -> impl Future<Output = Option<Grant>> + use<> {
        let (reply, served) = oneshot::channel();
        self.start_load(state, page.clone(), Purpose::Claim);
        let miss = Miss { holder, item: page.clone(), keep, reply };
        state.loads.entry(page).and_modify(|load| load.misses.push(miss));
        async { served.await.ok()?.ok()?.grant }
    }

    /// Starts loads for the misses that a new page turned out not to reach. They run side by side,
    /// on the guess that each page will answer as many as that one did.
    pub(super) fn fan_out(
        self: &Arc<Self>,
        state: &mut State,
        mut misses: Vec<Miss>,
        misses_per_page: usize,
    ) {
        misses.sort_by(|a, b| a.item.cmp(&b.item));
        // From the last one back, so that each page ends where the next begins.
        while let Some(last) = misses.len().checked_sub(1) {
            for miss in misses.split_off(last - last % misses_per_page.max(1)) {
                self.join_load(state, miss);
            }
        }
    }

    pub(super) fn start_load(
        self: &Arc<Self>,
        state: &mut State,
        page: Item,
        purpose: Purpose,
    ) -> JoinHandle<()> {
        let entry = state.directory.get_mut(&page).expect("a page is listed before it is loaded");
        entry.loading = true;
        let mut heirloom = entry.heirloom.take();
        let (extent, is_new) = (entry.extent.clone(), entry.copies.is_empty());

        let now = Instant::now();
        let answers = |node| {
            node == self.router.node
                || state.followers.is_responsive(node, now, self.router.timing.lease)
        };
        let is_of_use = |copy: &PageCopy| match purpose {
            // One that is leaving stays while the page is on its way to another holder. Otherwise
            // it has gone, though its holder may not have said so yet.
            Purpose::Miss(node, _) => {
                copy.node != node && entry.has_staying_copy() && self.tuning.borrows
            }
            Purpose::Rescue(node) => copy.node == node,
            Purpose::Claim => false,
        };
        let mut lenders = entry.copies.clone();
        lenders.retain(|copy| answers(copy.node) && is_of_use(copy));
        // The primary comes first, so that it gets the credit.
        lenders.sort_by_key(|copy| (copy.leaving, copy.duplicate, copy.node != self.router.node));
        lenders.truncate(HOLDERS_TO_ASK);

        let earlier =
            heirloom.iter_mut().flat_map(|heirloom| std::mem::take(&mut heirloom.written));
        let written = state.writing.within(&page, &extent).into_iter().chain(earlier).collect();
        state.loads.insert(page.clone(), Load { misses: Vec::new(), written, placement: None });

        let manager = self.clone();
        tokio::spawn(async move {
            // Scans have a limit of their own, and so do rescues, which no read is to wait behind.
            let room = match page.chunk.filter(|_| !matches!(purpose, Purpose::Rescue(_))) {
                Some(_) => {
                    Some(manager.loading.reserve(Lane(page.address.hash), CHUNK_BYTES).await)
                }
                None => None,
            };
            let wanted = if let Purpose::Miss(_, item) = purpose { Some(item) } else { None };
            let borrowed = match heirloom {
                Some(heirloom) => {
                    manager.claim(&page, &heirloom).await.filter(|(p, _)| p.extent == extent)
                }
                None => manager.borrow(&page, lenders, wanted.as_ref()).await,
            };
            let loaded = match borrowed {
                None if wanted.is_some() => manager.read_upstream(&page, extent, is_new).await,
                borrowed => Ok(borrowed),
            };
            let forward = manager.finish_load(&page, loaded);
            drop(room);
            if let Some(forward) = forward {
                manager.forward(forward).await;
            }
        })
    }

    /// Gets a page that knows `wanted` from one of its holders.
    async fn borrow(
        self: &Arc<Self>,
        id: &Item,
        lenders: Vec<PageCopy>,
        wanted: Option<&Item>,
    ) -> Option<(Page, Source)> {
        for copy in lenders {
            let (lent, source) = if copy.node == self.router.node {
                (self.local.holder.lock().lend(copy.node, id), Source::Local)
            } else {
                let lend = async { self.peers.to(copy.node)?.lend(id).await };
                let Ok(Ok(lent)) = timeout(self.router.timing.heartbeat(), lend).await else {
                    continue;
                };
                (lent, Source::Peer)
            };
            if let Some(Lent { uses: uses @ 1.., .. }) = lent {
                self.count_uses(&mut self.state.lock(), id, copy.node, uses);
            }
            match lent.map(|lent| lent.page) {
                Some(page) if wanted.is_none_or(|item| page.get(item).is_some()) => {
                    return Some((page, source));
                }
                Some(_) => {}
                // Its grant may be lost or merely late, so it can be unlisted only by a recall.
                None if !copy.leaving => self.recall_later(vec![(id.clone(), copy)]),
                None => {}
            }
        }
        None
    }

    async fn read_upstream(
        self: &Arc<Self>,
        id: &Item,
        extent: Extent,
        is_new: bool,
    ) -> Result<Option<(Page, Source)>, Error> {
        let Some(range) = extent.range(id) else {
            let (content, source) = self.upstream.read(id).await?;
            let page = match id.chunk {
                Some(_) => content.map(|data| Page::of_chunk(id.clone(), data)),
                None => {
                    let object = content.map(|record| (id.address.key.clone(), record));
                    Some(Page::of_objects(id.clone(), extent, object.as_slice()))
                }
            };
            return Ok(page.map(|page| (page, source)));
        };
        let (objects, next) =
            self.upstream.scan(range, if is_new { PAGE_BYTES } else { MAX_PAGE_BYTES }).await?;
        let extent = match next {
            None => extent,
            Some(next) if is_new => Extent::before(id, Some(&next)),
            // It has outgrown a page, and its extent cannot change while others hold it.
            Some(_) => {
                self.recall_later(retire(&mut self.state.lock().directory, vec![id.clone()]));
                return Ok(None);
            }
        };
        Ok(Some((Page::of_objects(id.clone(), extent, &objects), Source::Volume)))
    }

    pub(super) fn recall_later(self: &Arc<Self>, copies: Vec<(Item, PageCopy)>) {
        let manager = self.clone();
        tokio::spawn(async move { manager.recall(copies).await });
    }
}
