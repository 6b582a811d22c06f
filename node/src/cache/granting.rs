//! How a manager ends a load: who gets the page, and as what.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_placement::NodeId;
use atoll_runtime::Error;
use tokio::time::Instant;

use super::directory::ENTRY_BYTES;
use super::forwarding::Forward;
use super::holder::cost_bytes;
use super::loading::{Miss, Served};
use super::manager::{Manager, State};
use super::{Grant, Item, Page, Source, Standing, Tier, policy};

/// A flat key up to this size has its primary at its manager, where it needs no entry.
const SMALL_BYTES: usize = 4 * ENTRY_BYTES;

impl Manager {
    /// Answers the misses that waited. If the page then has no holder, finds it one.
    pub(super) fn finish_load(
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
                entry.is_large = !id.is_flat() || cost_bytes(&page) > SMALL_BYTES;
                load.written.iter().for_each(|key| page.forget(key));
                let is_known = source != Source::Volume || state.ghosts.contain(id);
                let tier = if is_known { Tier::Proven } else { Tier::Trial };
                let (reached, beyond): (Vec<_>, _) =
                    load.misses.into_iter().partition(|miss| page.covers(&miss.item));
                self.fan_out(state, beyond, reached.len());
                for reader in BTreeSet::from_iter(reached.iter().map(|miss| miss.holder)) {
                    self.count_uses(state, id, reader, 1);
                }
                reached.into_iter().for_each(|miss| self.serve(state, &page, source, tier, miss));
                self.place(state, &page, load.placement, tier)
            }
            other => {
                for miss in load.misses {
                    let _ = miss.reply.send(other.clone().map(|_| Served::default()));
                }
                None
            }
        };
        state.directory.close_if_unused(id);
        self.account_for(state);
        forward
    }

    /// `tier` is what the page gets as a primary.
    fn serve(
        self: &Arc<Self>,
        state: &mut State,
        page: &Page,
        source: Source,
        tier: Tier,
        miss: Miss,
    ) {
        let keeps = miss.keep && !miss.reply.is_closed() && page.is_useful();
        let tier = keeps.then(|| self.tier_for(state, page, miss.holder, tier)).flatten();
        let grant = tier.and_then(|tier| self.grant(state, page, miss.holder, tier.into()));
        let answer = page.get(&miss.item).map(|content| (content, source));
        let page = answer.is_some().then(|| page.clone());
        let _ = miss.reply.send(Ok(Served { answer, grant, page }));
    }

    /// What a reader may keep a page as, if at all. The primary is `first`, unless there is one. If
    /// that is with a node that reads it less, it is recalled.
    fn tier_for(
        self: &Arc<Self>,
        state: &mut State,
        page: &Page,
        reader: NodeId,
        first: Tier,
    ) -> Option<Tier> {
        let own = self.router.node;
        let (eviction, takes_pages, is_full) =
            self.local.change(|holder| (holder.eviction(), holder.takes_pages(), holder.is_full()));
        let entry = state.directory.get_mut(&page.id)?;
        let gathers = entry.is_large && policy::of(eviction).gathers();
        let (leads, belongs_here) = (entry.intentions.are_led_by(reader), !entry.is_large);
        match entry.primary().filter(|primary| primary.node != reader) {
            Some(primary) if leads && gathers => {
                primary.leaving = true;
                self.recall_later(vec![(page.id.clone(), *primary)]);
                Some(Tier::Proven)
            }
            Some(_) => Some(Tier::Duplicate),
            None if belongs_here && takes_pages && reader != own => {
                self.grant(state, page, own, first.into());
                (!is_full).then_some(Tier::Duplicate)
            }
            None => Some(first),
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
        state.directory.get_mut(&page.id).filter(|_| page.is_useful())?;
        let position = match node == self.router.node {
            true => state.followers.next_position(),
            false => state.followers.grant(node, Instant::now()),
        };
        state.directory.add_copy(&page.id, node, position, standing.tier);
        let grant = Grant { page: page.clone(), position, standing };
        if node == self.router.node && page.id.is_flat() {
            // It may soon have no entry, and a write could not reach it on its way.
            self.local.change(|holder| holder.admit(node, grant));
            return None;
        }
        Some(grant)
    }
}
