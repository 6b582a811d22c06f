//! Finds a new holder for the pool's last copy of a page, as the policy of its old holder says.

use std::sync::Arc;

use atoll_cache::policy::{self, Candidate, LastCopy, Policy};
use atoll_cache::{ENTRY_BYTES, Grant, Item, Offer, Page, Standing, Tier, page_cost_bytes};
use atoll_placement::NodeId;
use atoll_runtime::pool::{Pool, Reservation};
use tokio::time::timeout;

use super::manager::Manager;
use super::state::{Placement, State};
use crate::clock::now;
use crate::metrics::NodeMetrics;
use crate::transport::Peers;

/// A last copy on its way to the node that won it.
pub(super) struct Forward {
    winner: NodeId,
    grant: Grant,
    _room: Reservation,
}

/// Draws the node that gets a last copy, and sends the page there.
pub(crate) struct Forwarder {
    pub(super) manager: Arc<Manager>,
    pub(super) peers: Arc<dyn Peers>,
    /// The memory of the pages that are on their way.
    pub(super) forwarding: Pool,
    pub(super) metrics: Arc<NodeMetrics>,
}

impl Forwarder {
    /// Grants a loaded page that has no holder: as it was `drawn` when it left its last one, or
    /// else as a page of this `tier` that its reader did not keep.
    pub(super) fn place(
        &self,
        state: &mut State,
        page: &Page,
        drawn: Option<Placement>,
        tier: Tier,
    ) -> Option<Forward> {
        let entry = state.page_table.get_mut(&page.id).filter(|entry| !entry.has_staying_copy())?;
        let (standing, is_large) = (tier.into(), entry.is_large);
        let Placement { winner, mut standing, room } = drawn.or_else(|| {
            let (kind, takes_pages) = self.manager.local.change(|h| (h.policy(), h.takes_pages()));
            let copy = LastCopy { standing, bytes: page_cost_bytes(page), is_displaced: false };
            let draw = || self.draw(state, policy::of(kind), &page.id, copy, &mut None);
            let here = Placement {
                winner: self.manager.router.node,
                standing,
                room: self.forwarding.nothing(),
            };
            is_large.then(draw).flatten().or(takes_pages.then_some(here))
        })?;
        if standing.tier == Tier::Duplicate {
            standing.tier = Tier::Proven;
        }
        self.metrics.cache_forwards.inc_by((standing.hops > 0).into());
        Some(Forward {
            winner,
            grant: self.manager.grant(state, page, winner, standing)?,
            _room: room,
        })
    }

    /// Has a policy pick a holder for a page. `own_offer` carries this node's from draw to draw.
    pub(super) fn draw(
        &self,
        state: &mut State,
        policy: &dyn Policy,
        page: &Item,
        copy: LastCopy,
        own_offer: &mut Option<Offer>,
    ) -> Option<Placement> {
        let State { page_table, followers, throttle, rng, .. } = state;
        let entry = page_table.get_mut(page).filter(|entry| !entry.retired)?;
        let (now, own) = (now(), self.manager.router.node);
        let own_offer =
            own_offer.get_or_insert_with(|| self.manager.local.holder.lock().offer(now));
        // Elsewhere it would need an entry here, which frees nothing if it is no larger than that.
        let others = (copy.bytes > ENTRY_BYTES)
            .then(|| followers.responsive(now, self.manager.router.timing.lease));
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
        if winner == self.manager.router.node {
            return self.manager.local.change(|holder| holder.admit(winner, grant, now()));
        }
        let adopt = async { self.peers.to(winner)?.adopt(grant).await };
        if let Ok(Ok(offer)) = timeout(self.manager.router.timing.renewal(), adopt).await
            && let Some(known) = self.manager.state.lock().followers.offer_of(winner)
        {
            *known = offer;
        }
    }
}
