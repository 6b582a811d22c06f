//! How a manager answers a miss.
//!
//! It starts a *load*: get the page from a holder, else from upstream, then grant it. Misses that
//! arrive meanwhile join the load. Keys that are written meanwhile become holes, so what is granted
//! is current at the moment of the grant.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_cache::policy::{self, LastCopy};
use atoll_cache::{
    Body, ENTRY_BYTES, Extent, Fetched, Grant, Item, Lent, MAX_PAGE_BYTES, PAGE_BYTES, Page,
    PageCopy, Release, Source, Tier, Unclaimed, Victim, page_cost_bytes,
};
use atoll_core::blobs::CHUNK_BYTES;
use atoll_placement::NodeId;
use atoll_runtime::Error;
use atoll_runtime::pool::{Lane, Pool};
use futures::future::join_all;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::forwarder::{Forward, Forwarder};
use super::manager::Manager;
use super::state::{Load, Miss, MissAnswer, State};
use super::upstream::Upstream;
use crate::clock::now;
use crate::transport::Peers;

/// How many holders are asked for a page before the upstream is.
const HOLDERS_TO_ASK: usize = 2;

/// A flat key up to this size has its primary at its manager, where it needs no entry.
const SMALL_BYTES: usize = 4 * ENTRY_BYTES;

/// Why a page is loaded.
enum Purpose {
    /// This holder wants this item.
    Miss(NodeId, Item),
    /// This holder is about to drop the last copy.
    Rescue(NodeId),
    /// A former manager has bequeathed the page.
    Claim,
}

/// Fetches pages, for misses and to save last copies, and decides who keeps them.
pub(crate) struct Loader {
    pub(super) manager: Arc<Manager>,
    pub(super) forwarder: Arc<Forwarder>,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) upstream: Arc<dyn Upstream>,
    /// The memory of the chunks that are being loaded.
    pub(super) loading: Pool,
}

impl Loader {
    /// Answers a holder's miss, with the page if it wants to `keep` one.
    pub(crate) async fn fetch(
        self: &Arc<Self>,
        holder: NodeId,
        item: &Item,
        keep: bool,
    ) -> Result<Fetched, Error> {
        let MissAnswer { answer, grant, .. } = self.miss(holder, item, keep).await?;
        let (content, source) = match answer {
            Some(answer) => answer,
            None => self.upstream.read(item).await?,
        };
        Ok(Fetched { content, source, grant })
    }

    /// The page that knows an item, for a remote group, or else the item alone.
    pub(crate) async fn export(self: &Arc<Self>, item: &Item) -> Result<Body, Error> {
        Ok(match self.miss(self.manager.router.node, item, false).await?.page {
            Some(page) => Body::Page(page),
            None => Body::Bare(item.clone(), self.upstream.read(item).await?.0),
        })
    }

    async fn miss(
        self: &Arc<Self>,
        holder: NodeId,
        item: &Item,
        keep: bool,
    ) -> Result<MissAnswer, Error> {
        self.upstream.ready(&item.address).await?;
        let (reply, served) = oneshot::channel();
        self.join_load(
            &mut self.manager.state.lock(),
            Miss { holder, item: item.clone(), keep, reply },
        );
        served.await.unwrap_or_else(|_| Ok(MissAnswer::default()))
    }

    /// Lets a miss wait for its page. One that can have no page is dropped.
    fn join_load(self: &Arc<Self>, state: &mut State, miss: Miss) {
        let item = &miss.item;
        if item.chunk.is_none()
            && (state.pending_writes.contains(&item.address)
                || !self.upstream.is_cacheable(&item.address))
        {
            return;
        }
        let page = match state.page_table.page_at(item) {
            Some((_, entry)) if entry.retired => return,
            Some((page, _)) => page.clone(),
            None if state.page_table.bytes() >= self.manager.max_page_table_bytes => return,
            None => {
                self.manager.open(&mut state.page_table, item);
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
    fn fan_out(self: &Arc<Self>, state: &mut State, mut misses: Vec<Miss>, misses_per_page: usize) {
        misses.sort_by(|a, b| a.item.cmp(&b.item));
        // From the last one back, so that each page ends where the next begins.
        while let Some(last) = misses.len().checked_sub(1) {
            for miss in misses.split_off(last - last % misses_per_page.max(1)) {
                self.join_load(state, miss);
            }
        }
    }

    fn start_load(
        self: &Arc<Self>,
        state: &mut State,
        page: Item,
        purpose: Purpose,
    ) -> JoinHandle<()> {
        let entry = state.page_table.get_mut(&page).expect("a page is listed before it is loaded");
        entry.loading = true;
        let mut unclaimed = entry.unclaimed.take();
        let (extent, is_new) = (entry.extent.clone(), entry.copies.is_empty());

        let started_at = now();
        let answers = |node| {
            node == self.manager.router.node
                || state.followers.is_responsive(node, started_at, self.manager.router.timing.lease)
        };
        let is_of_use = |copy: &PageCopy| match purpose {
            // One that is leaving stays while the page is on its way to another holder. Otherwise
            // it has gone, though its holder may not have said so yet.
            Purpose::Miss(node, _) => {
                copy.node != node && entry.has_staying_copy() && self.manager.tuning.borrows
            }
            Purpose::Rescue(node) => copy.node == node,
            Purpose::Claim => false,
        };
        let mut lenders = entry.copies.clone();
        lenders.retain(|copy| answers(copy.node) && is_of_use(copy));
        // The primary comes first, so that it gets the credit.
        lenders.sort_by_key(|copy| {
            (copy.leaving, copy.duplicate, copy.node != self.manager.router.node)
        });
        lenders.truncate(HOLDERS_TO_ASK);

        let earlier =
            unclaimed.iter_mut().flat_map(|unclaimed| std::mem::take(&mut unclaimed.written));
        let written =
            state.pending_writes.within(&page, &extent).into_iter().chain(earlier).collect();
        state.loads.insert(page.clone(), Load { misses: Vec::new(), written, placement: None });

        let loader = self.clone();
        tokio::spawn(async move {
            // Scans have a limit of their own, and so do rescues, which no read is to wait behind.
            let room = match page.chunk.filter(|_| !matches!(purpose, Purpose::Rescue(_))) {
                Some(_) => Some(loader.loading.reserve(Lane(page.address.hash), CHUNK_BYTES).await),
                None => None,
            };
            let wanted = if let Purpose::Miss(_, item) = purpose { Some(item) } else { None };
            let borrowed = match unclaimed {
                Some(unclaimed) => {
                    loader.claim(&page, &unclaimed).await.filter(|(p, _)| p.extent == extent)
                }
                None => loader.borrow(&page, lenders, wanted.as_ref()).await,
            };
            let loaded = match borrowed {
                None if wanted.is_some() => loader.read_upstream(&page, extent, is_new).await,
                borrowed => Ok(borrowed),
            };
            let forward = loader.finish_load(&page, loaded);
            drop(room);
            if let Some(forward) = forward {
                loader.forwarder.forward(forward).await;
            }
        })
    }

    /// Gets a page that knows `wanted` from one of its holders.
    async fn borrow(
        &self,
        id: &Item,
        lenders: Vec<PageCopy>,
        wanted: Option<&Item>,
    ) -> Option<(Page, Source)> {
        for copy in lenders {
            let (lent, source) = if copy.node == self.manager.router.node {
                (self.manager.local.holder.lock().lend(copy.node, id, now()), Source::Local)
            } else {
                let lend = async { self.peers.to(copy.node)?.lend(id).await };
                let Ok(Ok(lent)) = timeout(self.manager.router.timing.heartbeat(), lend).await
                else {
                    continue;
                };
                (lent, Source::Peer)
            };
            if let Some(Lent { uses: uses @ 1.., .. }) = lent {
                self.manager.count_uses(&mut self.manager.state.lock(), id, copy.node, uses);
            }
            match lent.map(|lent| lent.page) {
                Some(page) if wanted.is_none_or(|item| page.get(item).is_some()) => {
                    return Some((page, source));
                }
                Some(_) => {}
                // Its grant may be lost or merely late, so it can be unlisted only by a recall.
                None if !copy.leaving => self.manager.recall_later(vec![(id.clone(), copy)]),
                None => {}
            }
        }
        None
    }

    async fn read_upstream(
        &self,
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
                self.manager
                    .recall_later(self.manager.state.lock().page_table.retire(vec![id.clone()]));
                return Ok(None);
            }
        };
        Ok(Some((Page::of_objects(id.clone(), extent, &objects), Source::Volume)))
    }

    /// Takes a bequeathed page from its holder.
    async fn claim(&self, id: &Item, unclaimed: &Unclaimed) -> Option<(Page, Source)> {
        if unclaimed.holder == self.manager.router.node {
            return Some((
                self.manager.local.holder.lock().surrender(id, unclaimed.tenancy)?,
                Source::Local,
            ));
        }
        let claim = async { self.peers.to(unclaimed.holder)?.claim(id, unclaimed.tenancy).await };
        Some((
            timeout(self.manager.router.timing.heartbeat(), claim).await.ok()?.ok()??,
            Source::Peer,
        ))
    }

    /// Answers the misses that waited. If the page then has no holder, finds it one.
    fn finish_load(
        self: &Arc<Self>,
        id: &Item,
        loaded: Result<Option<(Page, Source)>, Error>,
    ) -> Option<Forward> {
        let state = &mut *self.manager.state.lock();
        let load = state.loads.remove(id)?;
        let entry = state.page_table.get_mut(id)?;
        entry.loading = false;
        let forward = match loaded {
            Ok(Some((mut page, source))) if !entry.retired => {
                entry.extent = page.extent.clone();
                entry.is_large = !id.is_flat() || page_cost_bytes(&page) > SMALL_BYTES;
                load.written.iter().for_each(|key| page.forget(key));
                let is_known = source != Source::Volume || state.ghosts.contain(id);
                let tier = if is_known { Tier::Proven } else { Tier::Trial };
                let (reached, beyond): (Vec<_>, _) =
                    load.misses.into_iter().partition(|miss| page.covers(&miss.item));
                self.fan_out(state, beyond, reached.len());
                for reader in BTreeSet::from_iter(reached.iter().map(|miss| miss.holder)) {
                    self.manager.count_uses(state, id, reader, 1);
                }
                reached.into_iter().for_each(|miss| self.serve(state, &page, source, tier, miss));
                self.forwarder.place(state, &page, load.placement, tier)
            }
            other => {
                for miss in load.misses {
                    let _ = miss.reply.send(other.clone().map(|_| MissAnswer::default()));
                }
                None
            }
        };
        state.page_table.close_if_unused(id);
        self.manager.account_for(state);
        forward
    }

    /// `tier` is what the page gets as a primary.
    fn serve(&self, state: &mut State, page: &Page, source: Source, tier: Tier, miss: Miss) {
        let keeps = miss.keep && !miss.reply.is_closed() && page.is_useful();
        let tier = keeps.then(|| self.tier_for(state, page, miss.holder, tier)).flatten();
        let grant = tier.and_then(|tier| self.manager.grant(state, page, miss.holder, tier.into()));
        let answer = page.get(&miss.item).map(|content| (content, source));
        let page = answer.is_some().then(|| page.clone());
        let _ = miss.reply.send(Ok(MissAnswer { answer, grant, page }));
    }

    /// What a reader may keep a page as, if at all. The primary is `first`, unless there is one. If
    /// that is with a node that reads it less, it is recalled.
    fn tier_for(
        &self,
        state: &mut State,
        page: &Page,
        reader: NodeId,
        first: Tier,
    ) -> Option<Tier> {
        let own = self.manager.router.node;
        let (kind, takes_pages, is_full) = self
            .manager
            .local
            .change(|holder| (holder.policy(), holder.takes_pages(), holder.is_full()));
        let entry = state.page_table.get_mut(&page.id)?;
        let gathers = entry.is_large && policy::of(kind).gathers();
        let (leads, belongs_here) = (entry.intentions.are_led_by(reader), !entry.is_large);
        match entry.primary().filter(|primary| primary.node != reader) {
            Some(primary) if leads && gathers => {
                primary.leaving = true;
                self.manager.recall_later(vec![(page.id.clone(), *primary)]);
                Some(Tier::Proven)
            }
            Some(_) => Some(Tier::Duplicate),
            None if belongs_here && takes_pages && reader != own => {
                self.manager.grant(state, page, own, first.into());
                (!is_full).then_some(Tier::Duplicate)
            }
            None => Some(first),
        }
    }

    /// Takes a holder's report of pages that it has dropped, and of those that it is about to.
    /// Resolves once the last copies among the latter have found a new holder, if they do. Returns
    /// the indexes of those that are to stay.
    pub(crate) async fn release(self: &Arc<Self>, holder: NodeId, report: Release) -> Vec<usize> {
        let policy = policy::of(report.policy);
        let (mut rescues, mut kept) = (Vec::new(), Vec::new());
        {
            let state = &mut *self.manager.state.lock();
            self.manager.unlist_dropped(state, holder, report.dropped);
            let mut own_offer = None;
            for (index, victim) in report.leaving.iter().enumerate() {
                let Victim { holding, standing, bytes, is_displaced } = victim;
                let page = &holding.page;
                if holder == self.manager.router.node && state.page_table.page_at(page).is_none() {
                    // A flat key that it alone holds has no entry. Any other has no copy to save.
                    self.manager.open(&mut state.page_table, page);
                }
                let is_last = state.page_table.mark_leaving(holder, holding);
                let was_hastened = *is_displaced || policy.order().duplicate_aging > 1;
                if !is_last {
                    state.page_table.close_if_unused(page);
                } else if standing.tier == Tier::Duplicate && was_hastened {
                    state.page_table.make_primary(page, holder);
                    kept.push(index);
                } else if !state.loads.contains_key(page) {
                    let copy = LastCopy {
                        standing: *standing,
                        bytes: *bytes,
                        is_displaced: *is_displaced,
                    };
                    let placement = self.forwarder.draw(state, policy, page, copy, &mut own_offer);
                    if placement.is_some() {
                        rescues.push(self.start_load(state, page.clone(), Purpose::Rescue(holder)));
                        state.loads.entry(page.clone()).and_modify(|l| l.placement = placement);
                    } else if standing.tier == Tier::Trial {
                        let pages = self.manager.local.holder.lock().page_count();
                        state.ghosts.add(page, pages.max(state.page_table.page_count()));
                    }
                }
            }
            self.manager.account_for(state);
        }
        join_all(rescues).await;
        kept
    }
}
