//! What a manager does about pages that leave their holders. To save the pool's last copy of one,
//! it loads the page, and grants it to the node that the holder's policy picks.

use std::sync::Arc;

use atoll_placement::NodeId;
use atoll_runtime::pool::Reservation;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::directory::ENTRY_BYTES;
use super::holder::cost_bytes;
use super::loading::Purpose;
use super::manager::{Manager, State};
use super::policy::{self, Candidate, LastCopy, Policy};
use super::{Grant, Holding, Item, Offer, Page, Release, Standing, Tier, Victim};

/// Where a page that has no holder is to go.
pub(super) struct Placement {
    winner: NodeId,
    standing: Standing,
    /// For the page on its way.
    room: Reservation,
}

/// A last copy on its way to the node that won it.
pub(super) struct Forward {
    winner: NodeId,
    grant: Grant,
    _room: Reservation,
}

impl Manager {
    /// Takes a holder's report of pages that it has dropped, and of those that it is about to.
    /// Resolves once the last copies among the latter have found a new holder, if they do. Returns
    /// the indexes of those that are to stay.
    pub(crate) async fn release(self: &Arc<Self>, holder: NodeId, report: Release) -> Vec<usize> {
        let policy = policy::of(report.eviction);
        let (mut rescues, mut kept) = (Vec::new(), Vec::new());
        {
            let state = &mut *self.state.lock();
            self.unlist_dropped(state, holder, report.dropped);
            let mut own_offer = None;
            for (index, victim) in report.leaving.iter().enumerate() {
                let Victim { holding, standing, bytes, is_displaced } = victim;
                let page = &holding.page;
                if holder == self.router.node && state.directory.page_at(page).is_none() {
                    // A flat key that it alone holds has no entry. Any other has no copy to save.
                    self.open(&mut state.directory, page);
                }
                let is_last = state.directory.mark_leaving(holder, holding);
                let was_hastened = *is_displaced || policy.order().duplicate_aging > 1;
                if !is_last {
                    state.directory.close_if_unused(page);
                } else if standing.tier == Tier::Duplicate && was_hastened {
                    state.directory.make_primary(page, holder);
                    kept.push(index);
                } else if !state.loads.contains_key(page) {
                    let copy = LastCopy {
                        standing: *standing,
                        bytes: *bytes,
                        is_displaced: *is_displaced,
                    };
                    let placement = self.draw(state, policy, page, copy, &mut own_offer);
                    if placement.is_some() {
                        rescues.push(self.start_load(state, page.clone(), Purpose::Rescue(holder)));
                        state.loads.entry(page.clone()).and_modify(|l| l.placement = placement);
                    } else if standing.tier == Tier::Trial {
                        let pages = self.local.holder.lock().page_count();
                        state.ghosts.add(page, pages.max(state.directory.len()));
                    }
                }
            }
            self.account_for(state);
        }
        join_all(rescues).await;
        kept
    }

    pub(super) fn unlist_dropped(&self, state: &mut State, holder: NodeId, dropped: Vec<Holding>) {
        for Holding { page, position, uses } in dropped {
            self.count_uses(state, &page, holder, uses);
            if let Some(entry) = state.directory.get_mut(&page)
                && entry.copies.iter().any(|c| c.granted == position && c.leaving && !c.duplicate)
            {
                // It had no room for the page, which would otherwise return with its next read.
                entry.intentions.forget(holder);
            }
            state.directory.remove_copy(&page, holder, position);
        }
    }

    pub(super) fn count_uses(&self, state: &mut State, page: &Item, node: NodeId, uses: u32) {
        if let Some(entry) = state.directory.get_mut(page).filter(|_| self.tuning.tracks_intentions)
        {
            entry.intentions.count(node, uses);
        }
    }

    /// Grants a loaded page that has no holder: as it was `drawn` when it left its last one, or
    /// else as a page of this `tier` that its reader did not keep.
    pub(super) fn place(
        &self,
        state: &mut State,
        page: &Page,
        drawn: Option<Placement>,
        tier: Tier,
    ) -> Option<Forward> {
        let entry = state.directory.get_mut(&page.id).filter(|entry| !entry.has_staying_copy())?;
        let (standing, is_large) = (tier.into(), entry.is_large);
        let Placement { winner, mut standing, room } = drawn.or_else(|| {
            let (eviction, takes_pages) = self.local.change(|h| (h.eviction(), h.takes_pages()));
            let copy = LastCopy { standing, bytes: cost_bytes(page), is_displaced: false };
            let draw = || self.draw(state, policy::of(eviction), &page.id, copy, &mut None);
            let here =
                Placement { winner: self.router.node, standing, room: self.forwarding.nothing() };
            is_large.then(draw).flatten().or(takes_pages.then_some(here))
        })?;
        if standing.tier == Tier::Duplicate {
            standing.tier = Tier::Proven;
        }
        self.metrics.cache_forwards.inc_by((standing.hops > 0).into());
        Some(Forward { winner, grant: self.grant(state, page, winner, standing)?, _room: room })
    }

    /// Has a policy pick a holder for a page. `own_offer` carries this node's from draw to draw.
    fn draw(
        &self,
        state: &mut State,
        policy: &dyn Policy,
        page: &Item,
        copy: LastCopy,
        own_offer: &mut Option<Offer>,
    ) -> Option<Placement> {
        let State { directory, followers, throttle, rng, .. } = state;
        let entry = directory.get_mut(page).filter(|entry| !entry.retired)?;
        let (now, own) = (Instant::now(), self.router.node);
        let own_offer = own_offer.get_or_insert_with(|| self.local.holder.lock().offer());
        // Elsewhere it would need an entry here, which frees nothing if it is no larger than that.
        let others =
            (copy.bytes > ENTRY_BYTES).then(|| followers.responsive(now, self.router.timing.lease));
        let candidates = (others.into_iter().flatten().chain([(own, &*own_offer)]))
            .filter(|(node, _)| !entry.is_held_by(*node))
            .map(|(node, offer)| Candidate {
                node,
                offer,
                intends: entry.intentions.include(node),
            });
        let winner = policy::choose(policy, &copy, candidates.collect(), rng)?;

        let room = self.forwarding.try_reserve(copy.bytes);
        let Some(room) = room.filter(|_| throttle.admits(copy.bytes, now)) else {
            self.metrics.cache_forwards_skipped.inc();
            return None;
        };
        followers.offer_of(winner).unwrap_or(own_offer).spend(copy.bytes);
        let standing = Standing { hops: copy.standing.hops + 1, ..copy.standing };
        Some(Placement { winner, standing, room })
    }

    pub(super) async fn forward(&self, Forward { winner, grant, _room }: Forward) {
        self.deliver(winner, grant).await;
    }

    /// Sends a grant to a node that has not asked for it.
    pub(super) async fn deliver(&self, winner: NodeId, grant: Grant) {
        if winner == self.router.node {
            return self.local.change(|holder| holder.admit(winner, grant));
        }
        let adopt = async { self.peers.to(winner)?.adopt(grant).await };
        if let Ok(Ok(offer)) = timeout(self.router.timing.renewal(), adopt).await
            && let Some(known) = self.state.lock().followers.offer_of(winner)
        {
            *known = offer;
        }
    }
}
