//! Which of a holder's pages leave next, and what it tells managers that it could give up.

use std::time::Duration;

use atoll_api::Eviction;
use atoll_placement::NodeId;
use tokio::time::Instant;

use super::Holder;
use super::pages::Pages;
use super::queue::{Queue, Ticket};
use super::usage::Usage;
use crate::cache::policy::{self, Order};
use crate::cache::{Holding, Lot, Offer, Tier, Victim};

/// Keeps a round's victims within one message, and their drops among those that are reported.
const MAX_VICTIMS: usize = 1024;
/// Bounds the time for which one round locks the holder.
const MAX_STEPS: usize = 4096;
const LOTS_PER_TIER: usize = 8;
/// How many tickets are tried for one lot.
const TRIES_PER_LOT: usize = 8;
/// A sample is offered for this long before the next is taken.
const SAMPLE_LIFETIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Queues {
    tiers: [Queue; Tier::ALL.len()],
    /// How much of the excess is due to forwarded pages.
    pub(super) displacing_bytes: usize,
    sample: Option<(Instant, Vec<Lot>)>,
}

/// What a look at the front of a queue has found.
enum Front {
    /// A ticket that was void or had credit, and is there no more.
    Moved,
    /// A page with no credit, or none at all.
    Settled(Option<(Ticket, Usage)>),
}

impl Queues {
    pub(super) fn push(&mut self, tier: Tier, ticket: Ticket, pages: &Pages) {
        let queue = &mut self.tiers[tier as usize];
        queue.push(ticket);
        queue.scrub(pages.waiting_in(tier).pages, |ticket| pages.usage(ticket, tier).is_some());
    }

    fn advance(&mut self, tier: Tier, pages: &mut Pages, order: Order) -> Front {
        let Some(ticket) = self.tiers[tier as usize].front() else { return Front::Settled(None) };
        if let Some(usage) = pages.usage(ticket, tier) {
            let (next, credit) = match (tier, usage.credit) {
                (Tier::Trial, 1..) => (Tier::Proven, 0),
                (Tier::Proven | Tier::Duplicate, credit @ 1..) => (tier, (order.spend)(credit)),
                _ => return Front::Settled(Some((ticket, usage))),
            };
            pages.restate(ticket, |usage| (usage.tier, usage.credit) = (next, credit));
            self.tiers[next as usize].push(ticket);
        }
        self.tiers[tier as usize].pop();
        Front::Moved
    }
}

impl Holder {
    pub(in crate::cache) fn eviction(&self) -> Eviction {
        self.eviction
    }

    /// Pages keep their tiers and their credit.
    pub(in crate::cache) fn set_eviction(&mut self, eviction: Eviction) {
        self.eviction = eviction;
    }

    /// Whether it has more than it may keep, and pages that it could choose.
    pub(in crate::cache) fn must_evict(&self) -> bool {
        self.excess_bytes() > 0 && Tier::ALL.iter().any(|t| self.pages.waiting_in(*t).pages > 0)
    }

    /// Picks pages to leave next, each with its manager. They answer reads until they are evicted.
    pub(in crate::cache) fn choose_victims(&mut self, max_bytes: usize) -> Vec<(NodeId, Victim)> {
        let (order, now) = (self.order(), self.clock.now());
        self.queues.displacing_bytes = self.queues.displacing_bytes.min(self.excess_bytes());
        let (mut excess, mut victims) = (self.excess_bytes().min(max_bytes), Vec::new());
        for _ in 0..MAX_STEPS {
            if excess == 0 || victims.len() == MAX_VICTIMS {
                break;
            }
            let has_proven = self.pages.waiting_in(Tier::Proven).pages > 0;
            let tier =
                if has_proven && self.surplus_bytes() == 0 { Tier::Proven } else { Tier::Trial };
            let mut advance = |tier| self.queues.advance(tier, &mut self.pages, order);
            let Front::Settled(primary) = advance(tier) else { continue };
            let Front::Settled(duplicate) = advance(Tier::Duplicate) else { continue };

            let is_displaced = self.queues.displacing_bytes > 0;
            let goes_first = |(_, own): &(Ticket, Usage)| {
                let idle = own.idle(now) * order.duplicate_aging;
                (is_displaced && order.displaces_duplicates)
                    || primary.is_none_or(|(_, other)| idle >= other.idle(now))
            };
            let Some((ticket, usage)) = duplicate.filter(goes_first).or(primary) else { break };
            self.queues.tiers[usage.tier as usize].pop();
            self.pages.restate(ticket, |usage| usage.is_leaving = true);
            let Some((id, label, bytes)) = self.pages.describe(ticket) else { continue };
            excess = excess.saturating_sub(bytes);
            self.queues.displacing_bytes = self.queues.displacing_bytes.saturating_sub(bytes);
            let (holding, standing) = (label.report(id), label.usage.standing(now));
            victims.push((label.manager, Victim { holding, standing, bytes, is_displaced }));
        }
        victims
    }

    /// Drops a victim, unless it has been granted anew.
    pub(in crate::cache) fn evict(&mut self, manager: NodeId, victim: &Holding) {
        if self.still_has(manager, victim) {
            self.remove(&victim.page);
        }
    }

    /// Keeps a victim that was taken for a duplicate, and has become the page's primary.
    pub(in crate::cache) fn reprieve(&mut self, manager: NodeId, victim: &Holding) {
        let ticket = self.pages.ticket(&victim.page).filter(|_| self.still_has(manager, victim));
        if let Some(ticket) = ticket {
            self.pages.restate(ticket, |it| (it.tier, it.is_leaving) = (Tier::Proven, false));
            self.queues.push(Tier::Proven, ticket, &self.pages);
        }
    }

    pub(in crate::cache) fn offer(&mut self) -> Offer {
        let free_bytes = self.room_bytes();
        if !self.takes_pages() || free_bytes > self.capacity_bytes / 4 {
            return Offer { free_bytes, ..Offer::default() };
        }
        let sample = self.queues.sample.take().filter(|(at, _)| at.elapsed() < SAMPLE_LIFETIME);
        let sample = sample.unwrap_or_else(|| (Instant::now(), self.take_sample()));
        let lots = self.queues.sample.insert(sample).1.clone();
        // A busy node's trial is always a little over its share.
        let surplus_bytes = self.surplus_bytes().saturating_sub(self.trial_share_bytes() / 2);
        Offer { free_bytes, surplus_bytes, lots }
    }

    pub(super) fn order(&self) -> Order {
        policy::of(self.eviction).order()
    }

    pub(super) fn excess_bytes(&self) -> usize {
        self.used_bytes().saturating_sub(self.target_bytes())
    }

    fn take_sample(&self) -> Vec<Lot> {
        let now = self.clock.now();
        let lot = |tier: Tier, index: usize| {
            let share = (index as f64 + 0.5) / LOTS_PER_TIER as f64;
            let mut tickets = self.queues.tiers[tier as usize].around(share).take(TRIES_PER_LOT);
            let idle = tickets.find_map(|ticket| self.pages.usage(ticket, tier))?.idle(now);
            Some(Lot { bytes: self.pages.waiting_in(tier).bytes / LOTS_PER_TIER, tier, idle })
        };
        let lots_of = |tier| (0..LOTS_PER_TIER).filter_map(move |index| lot(tier, index));
        Tier::ALL.into_iter().flat_map(lots_of).collect()
    }

    fn trial_share_bytes(&self) -> usize {
        self.pages.all().bytes / 100 * self.order().trial_percent
    }

    /// How far the pages on trial are over their share.
    fn surplus_bytes(&self) -> usize {
        self.pages.waiting_in(Tier::Trial).bytes.saturating_sub(self.trial_share_bytes())
    }

    fn still_has(&self, manager: NodeId, victim: &Holding) -> bool {
        let label = self.pages.label(&victim.page);
        label.is_some_and(|label| (label.manager, label.granted) == (manager, victim.position))
    }
}
