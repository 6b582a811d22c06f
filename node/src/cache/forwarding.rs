//! How a manager saves the pool's last copy of a page: it loads the page, and grants it to the
//! winner of a lottery.

use std::sync::Arc;

use atoll_placement::NodeId;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::lottery::{self, Candidate};
use super::manager::{Manager, State};
use super::{Grant, Holding, Item, PAGE_BYTES, Page};
use crate::pool::Reservation;
use crate::storage::blobs::CHUNK_BYTES;

/// A last copy on its way to the node that won it.
pub(super) struct Forward {
    winner: NodeId,
    grant: Grant,
    _room: Reservation,
}

impl Manager {
    /// Takes a holder's report of pages that it has dropped, and of those that it is about to.
    /// Resolves once the last copies among the latter have found a new holder, if one has room.
    pub(crate) async fn release(
        self: &Arc<Self>,
        holder: NodeId,
        leaving: Vec<Holding>,
        dropped: Vec<Holding>,
    ) {
        let mut rescues = Vec::new();
        {
            let (state, now) = (&mut *self.state.lock(), Instant::now());
            for holding in dropped {
                if let Some(entry) = state.directory.get_mut(&holding.page) {
                    entry.count_uses(holder, holding.uses, now);
                }
                state.directory.remove_copy(&holding.page, holder, holding.position);
            }
            for holding in &leaving {
                let page = &holding.page;
                if holder == self.router.node && state.directory.page_at(page).is_none() {
                    // A flat key that it alone holds has no entry. Any other has no copy to save.
                    self.open(&mut state.directory, page);
                }
                if !state.directory.mark_leaving(holder, holding) {
                    state.directory.close_if_unused(page);
                    continue;
                }
                let size_guess = if page.chunk.is_some() { CHUNK_BYTES } else { PAGE_BYTES };
                if !state.loads.contains_key(page) && self.draw(state, page, size_guess).is_some() {
                    rescues.push(self.start_load(state, page.clone(), None));
                }
            }
            self.account_for(&state.directory);
        }
        join_all(rescues).await;
    }

    /// Grants a page that has no holder to the winner of a draw, if there is one.
    pub(super) fn place(&self, state: &mut State, page: &Page) -> Option<Forward> {
        let bytes = page.heap_bytes();
        let winner = self.draw(state, &page.id, bytes)?;
        let room = self.forwarding.try_reserve(bytes)?;
        state.followers.update_room(winner, |room| room.saturating_sub(bytes));
        Some(Forward { winner, grant: self.grant(state, page, winner)?, _room: room })
    }

    /// Draws a holder for a page, if it would otherwise have none.
    fn draw(&self, state: &mut State, page: &Item, bytes: usize) -> Option<NodeId> {
        let entry =
            state.directory.get_mut(page).filter(|e| !e.has_staying_copy() && !e.retired)?;
        let (now, own_room) = (Instant::now(), self.local.holder.lock().room_bytes());
        let candidates = state
            .followers
            .responsive(now, self.router.timing.lease)
            .chain([(self.router.node, own_room)])
            .filter(|(node, _)| !entry.is_held_by(*node))
            .map(|(node, room_bytes)| Candidate {
                node,
                room_bytes,
                intends: entry.is_intended_by(node, now),
            });
        lottery::draw(candidates.collect(), bytes, &mut state.rng)
    }

    pub(super) async fn forward(&self, Forward { winner, grant, _room }: Forward) {
        self.metrics.cache_forwards.inc();
        self.deliver(winner, grant).await;
    }

    /// Sends a grant to a node that has not asked for it.
    pub(super) async fn deliver(&self, winner: NodeId, grant: Grant) {
        if winner == self.router.node {
            return self.local.change(|holder| holder.admit(winner, grant));
        }
        let adopt = async { self.router.peer(winner)?.adopt(grant).await };
        if let Ok(Ok(room_bytes)) = timeout(self.router.timing.renewal(), adopt).await {
            self.state.lock().followers.update_room(winner, |_| room_bytes);
        }
    }
}
