//! How a manager answers a miss.
//!
//! It starts a *load*: get the page from a holder, else from upstream, then grant it. Misses that
//! arrive meanwhile join the load. Keys that are written meanwhile become holes, so what is granted
//! is current at the moment of the grant.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_placement::NodeId;
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::directory::PageCopy;
use super::forwarding::Forward;
use super::manager::{Manager, State, retire};
use super::page::{MAX_PAGE_BYTES, PAGE_BYTES};
use super::{Body, Content, Extent, Fetched, Grant, Item, Page, Source};
use crate::error::Error;
use crate::pool::Lane;
use crate::storage::blobs::CHUNK_BYTES;

/// How many holders are asked for a page before the upstream is.
const HOLDERS_TO_ASK: usize = 2;

pub(super) struct Load {
    misses: Vec<Miss>,
    /// Keys whose writes overlap the load.
    pub(super) written: BTreeSet<Bytes>,
}

struct Miss {
    holder: NodeId,
    item: Item,
    keep: bool,
    reply: oneshot::Sender<Result<Served, Error>>,
}

/// What a miss got from a load. The default is nothing, and the item is then read past the cache.
#[derive(Default)]
struct Served {
    answer: Option<(Content, Source)>,
    grant: Option<Grant>,
    /// The page that answered, as it was at that time.
    page: Option<Page>,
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
        if item.chunk.is_none() && state.writing.contains_key(&item.address) {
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
            self.start_load(state, page.clone(), Some((miss.holder, item.clone())));
        }
        state.loads.entry(page).and_modify(|load| load.misses.push(miss));
    }

    /// Loads a page from wherever it is in memory, for `holder` to `keep`.
    pub(super) fn load_for(
        self: &Arc<Self>,
        state: &mut State,
        page: Item,
        holder: NodeId,
        keep: bool,
    ) -> impl Future<Output = Option<Grant>> + use<> {
        let (reply, served) = oneshot::channel();
        self.start_load(state, page.clone(), None);
        let miss = Miss { holder, item: page.clone(), keep, reply };
        state.loads.entry(page).and_modify(|load| load.misses.push(miss));
        async { served.await.ok()?.ok()?.grant }
    }

    /// Starts loads for the misses that a new page turned out not to reach. They run side by side,
    /// on the guess that each page will answer as many as that one did.
    fn fan_out(self: &Arc<Self>, state: &mut State, mut misses: Vec<Miss>, misses_per_page: usize) {
        misses.sort_by(|a, b| a.item.cmp(&b.item));
        // From the last one back, so that each page ends where the next begins.
        while let Some(last) = misses.len().checked_sub(1) {
            for miss in misses.split_off(last - last % misses_per_page.max(1)) {
                self.join_load(state, miss);
            }
        }
    }

    /// `miss` is the holder and the item that the load is for, unless it saves a last copy.
    pub(super) fn start_load(
        self: &Arc<Self>,
        state: &mut State,
        page: Item,
        miss: Option<(NodeId, Item)>,
    ) -> JoinHandle<()> {
        let entry = state.directory.get_mut(&page).expect("a page is listed before it is loaded");
        entry.loading = true;
        let mut heirloom = entry.heirloom.take();
        let (extent, is_new) = (entry.extent.clone(), entry.copies.is_empty());

        let now = Instant::now();
        let answers = |node| {
            node == self.router.node
                || state.followers.responsive(now, self.router.timing.lease).any(|f| f.0 == node)
        };
        let has_missed = |node| miss.as_ref().is_some_and(|miss| miss.0 == node);
        let mut lenders = entry.copies.clone();
        lenders.retain(|copy| answers(copy.node) && !has_missed(copy.node));
        lenders.sort_by_key(|copy| (copy.node != self.router.node, copy.leaving));
        lenders.truncate(HOLDERS_TO_ASK);

        let being_written =
            state.writing.range(&page.address..).map(|(address, _)| Item::object(address.clone()));
        let written = being_written
            .take_while(|item| extent.covers(&page, item))
            .map(|item| item.address.key);
        let earlier =
            heirloom.iter_mut().flat_map(|heirloom| std::mem::take(&mut heirloom.written));
        let written = written.chain(earlier).collect();
        state.loads.insert(page.clone(), Load { misses: Vec::new(), written });

        let manager = self.clone();
        tokio::spawn(async move {
            // Scans have a limit of their own.
            let room = match page.chunk {
                Some(_) => {
                    Some(manager.loading.reserve(Lane(page.address.hash), CHUNK_BYTES).await)
                }
                None => None,
            };
            let wanted = miss.map(|(_, item)| item);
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
                let lend = async { self.router.peer(copy.node)?.lend(id).await };
                let Ok(Ok(lent)) = timeout(self.router.timing.heartbeat(), lend).await else {
                    continue;
                };
                (lent, Source::Peer)
            };
            match lent {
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

    fn recall_later(self: &Arc<Self>, copies: Vec<(Item, PageCopy)>) {
        let manager = self.clone();
        tokio::spawn(async move { manager.recall(copies).await });
    }

    /// Answers the misses that waited. If the page then has no holder, draws one.
    fn finish_load(
        self: &Arc<Self>,
        id: &Item,
        loaded: Result<Option<(Page, Source)>, Error>,
    ) -> Option<Forward> {
        let state = &mut *self.state.lock();
        let load = state.loads.remove(id)?;
        let entry = state.directory.get_mut(id)?;
        entry.loading = false;
        let forward = match loaded {
            Ok(Some((mut page, source))) if !entry.retired => {
                entry.extent = page.extent.clone();
                load.written.iter().for_each(|key| page.forget(key));
                let (reached, beyond): (Vec<_>, _) =
                    load.misses.into_iter().partition(|miss| page.covers(&miss.item));
                self.fan_out(state, beyond, reached.len());
                reached.into_iter().for_each(|miss| self.serve(state, &page, source, miss));
                self.place(state, &page)
            }
            other => {
                for miss in load.misses {
                    let _ = miss.reply.send(other.clone().map(|_| Served::default()));
                }
                None
            }
        };
        state.directory.close_if_unused(id);
        self.account_for(&state.directory);
        forward
    }

    fn serve(&self, state: &mut State, page: &Page, source: Source, miss: Miss) {
        if let Some(entry) = state.directory.get_mut(&page.id) {
            entry.count_uses(miss.holder, 1, Instant::now());
        }
        let keep = miss.keep && !miss.reply.is_closed();
        let grant = if keep { self.grant(state, page, miss.holder) } else { None };
        let answer = page.get(&miss.item).map(|content| (content, source));
        let page = answer.is_some().then(|| page.clone());
        let _ = miss.reply.send(Ok(Served { answer, grant, page }));
    }

    /// Lists a node as a holder. Returns what is left to send to it.
    pub(super) fn grant(&self, state: &mut State, page: &Page, node: NodeId) -> Option<Grant> {
        let entry = state.directory.get_mut(&page.id).filter(|_| page.is_useful())?;
        let position = match node == self.router.node {
            true => state.followers.next_position(),
            false => state.followers.grant(node, Instant::now()),
        };
        let grant =
            Grant { page: page.clone(), position, duplicate: entry.add_copy(node, position) };
        if node == self.router.node && page.id.is_flat() {
            // It may soon have no entry, and a write could not reach it on its way.
            self.local.change(|holder| holder.admit(node, grant));
            return None;
        }
        Some(grant)
    }
}
