//! The pages that one node holds, the leases that it holds them under, and the order they leave in.

mod flats;
mod held;
mod managers;
mod pages;
mod queue;
mod subscription;
mod tiers;
mod tree;
mod usage;

use std::sync::Arc;
use std::time::{Duration, Instant};

use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use bytes::Bytes;

use self::flats::AfterWrite;
use self::flats::Flats;
pub use self::flats::{Shards, WARM_KEYS, flat_cost_bytes};
use self::held::{Fate, Held, Label};
use self::managers::Managers;
use self::pages::Pages;
pub use self::pages::page_cost_bytes;
use self::queue::Ticket;
use self::subscription::Subscription;
use self::tiers::{Front, Queues};
pub use self::tree::PAGE_OVERHEAD_BYTES;
use self::tree::Tree;
use self::usage::{Clock, Moment, Usage};
use crate::lease::LeaseView;
use crate::messages::{Grant, Holding, Lent, Notice, Position, Victim};
use crate::offer::{Lot, Offer};
use crate::page::{Content, Item, Page};
use crate::policy::{self, Order, PolicyKind};
use crate::standing::{Standing, Tier};

/// Pages that were asked for while there was room may all arrive at once. They are in memory by
/// then, and may be last copies, so they are kept until eviction can forward others.
const OVERSHOOT_BYTES: usize = 4 << 20;
/// A page that was used within this time is hot, and follows its bucket to a new manager.
pub const HOT_TIME: Duration = Duration::from_secs(120);

/// Keeps a round's victims within one message, and their drops among those that are reported.
const MAX_VICTIMS: usize = 1024;
/// Bounds the time for which one round locks the holder.
const MAX_STEPS: usize = 4096;
const LOTS_PER_TIER: usize = 8;
/// How many tickets are tried for one lot.
const TRIES_PER_LOT: usize = 8;
/// A sample is offered for this long before the next is taken.
const SAMPLE_LIFETIME: Duration = Duration::from_millis(100);

/// The pages of one node.
pub struct Holder {
    node: NodeId,
    capacity_bytes: usize,
    /// What eviction keeps it to. The rest of the capacity is room for pages that arrive meanwhile.
    target_bytes: usize,
    /// What this node's own page table takes of the capacity.
    page_table_bytes: usize,
    /// What the columns that can be searched take of the capacity.
    column_bytes: usize,
    pages: Pages,
    queues: Queues,
    policy: PolicyKind,
    clock: Clock,
    managers: Managers,
    /// When pages were last bequeathed, while any of them may be left.
    last_bequest: Option<Instant>,
    has_resigned: bool,
}

impl Holder {
    /// A holder with no pages and no leases, which evicts whatever it has beyond `target_bytes`.
    pub fn new(
        node: NodeId,
        capacity_bytes: usize,
        target_bytes: usize,
        policy: PolicyKind,
        now: Instant,
    ) -> Self {
        let clock = Clock(now);
        Self {
            node,
            capacity_bytes,
            target_bytes,
            page_table_bytes: 0,
            column_bytes: 0,
            pages: Pages { tree: Tree::default(), flats: Flats::new(capacity_bytes, clock) },
            queues: Queues::default(),
            policy,
            clock,
            managers: Managers::default(),
            last_bequest: None,
            has_resigned: false,
        }
    }

    /// The way to its flat keys that needs no lock on the holder.
    pub fn shards(&self) -> Arc<Shards> {
        self.pages.flats.shards.clone()
    }

    /// Begins to accept a manager's grants. Its pages answer while `lease` lasts.
    pub fn subscribe(&mut self, manager: NodeId, lease: LeaseView) {
        if !self.has_resigned {
            self.managers.subscriptions.insert(manager, Subscription::new(lease));
        }
    }

    /// Gives up every lease for good, so that no page answers again.
    pub fn resign(&mut self) {
        self.has_resigned = true;
        self.managers.subscriptions.clear();
        self.pages.flats.give_up_leases();
    }

    /// Drops all that came from a manager that has left.
    pub fn unsubscribe(&mut self, manager: NodeId) {
        self.managers.forget(manager);
        let is_its = |label: &Label| label.manager == manager && label.bequeathed.is_none();
        self.remove_where(&AddressRange::default(), is_its);
    }

    /// Whether the pages of a manager may answer.
    pub fn has_lease_from(&self, manager: NodeId, now: Instant) -> bool {
        self.managers.has_lease_from(manager, now)
    }

    /// Answers from a page that is under a lease, if there is one that knows the item.
    pub fn read(&mut self, item: &Item, now: impl FnOnce() -> Instant) -> Option<Content> {
        if item.is_flat() {
            let copy = |record: Option<&[u8]>| record.map(Bytes::copy_from_slice);
            return self.pages.flats.shards.read(item.address.hash, &item.address.key, now, copy);
        }
        let (page, label) = self.pages.tree.for_use_at(item)?;
        let content = page.get(item)?;
        let now = now();
        if !self.managers.may_answer(label, now) {
            return None;
        }
        label.usage.hit(self.clock.at(now), false);
        Some(content)
    }

    /// Like [`Self::read`], but it does not count as a use.
    pub fn peek(&self, item: &Item, now: Instant) -> Option<Content> {
        self.page_at(item, now)?.get(item)
    }

    /// The page that covers an item, if it may answer.
    pub fn page_at(&self, item: &Item, now: Instant) -> Option<Page> {
        let held =
            if item.is_flat() { self.pages.get(item) } else { self.pages.tree.at(item).cloned() }?;
        (self.managers.may_answer(&held.label, now) && held.page.covers(item)).then_some(held.page)
    }

    /// Gives out a copy for another node's read, which counts as a use.
    pub fn lend(&mut self, manager: NodeId, id: &Item, now: Instant) -> Option<Lent> {
        let Held { page, label } = self.pages.get(id)?;
        if label.manager != manager || !self.managers.may_answer(&label, now) {
            return None;
        }
        let (now, ticket) = (self.clock.at(now), self.pages.ticket(id)?);
        self.pages.restate(ticket, |usage| {
            usage.touch(now, id.is_flat());
            usage.uses = 0;
        });
        Some(Lent { page, uses: label.usage.uses.into() })
    }

    /// Keeps a granted page, unless a later notice has outdated it or it does not fit.
    pub fn admit(&mut self, manager: NodeId, mut grant: Grant, now: Instant) {
        let id = grant.page.id.clone();
        let old = self.pages.label(&id).filter(|old| old.manager == manager);
        if old.is_some_and(|old| old.granted > grant.position) {
            return;
        }
        // The grant replaces the old one in the page table, so the old copy cannot stay either way.
        self.remove(&id);

        let usage = self.first_usage(grant.standing, old.map(|old| old.usage), now);
        let current = self.managers.subscriptions.get(&manager).filter(|s| s.catch_up(&mut grant));
        let Grant { page, position: granted, .. } = grant;
        let label = Label { manager, granted, usage, bequeathed: None };
        let fits =
            self.used_bytes() + page_cost_bytes(&page) <= self.capacity_bytes + OVERSHOOT_BYTES;
        let excess_bytes = self.excess_bytes();
        let ticket = match (current.filter(|_| fits), id.is_flat().then(|| page.get(&id))) {
            (Some(_), None) => self.pages.tree.insert(Held { page, label }),
            (Some(current), Some(Some(content))) => {
                self.pages.flats.insert(&id.address, &content, &label, &current.lease)
            }
            _ => return self.managers.record_drop(id, label),
        };
        self.queues.push(usage.tier, ticket, &self.pages);
        if usage.hops > 0 {
            self.queues.displacing_bytes += self.excess_bytes() - excess_bytes;
        }
    }

    /// Forgets what a notice names, of the pages that its manager granted before `position`.
    pub fn apply(
        &mut self,
        manager: NodeId,
        position: Position,
        notice: Notice,
        now: impl FnOnce() -> Instant,
    ) {
        let concerns = |label: &Label| label.manager == manager && label.granted < position;
        match &notice {
            Notice::Changed { page, .. } | Notice::Recall(page)
                if !self.pages.label(page).as_ref().is_some_and(concerns) => {}
            Notice::Changed { page, key } if !page.is_flat() => {
                // A manager fills the holes in its own copies when the write is done.
                let will_be_filled = manager == self.node;
                self.edit(page, |page| {
                    page.forget(key);
                    page.is_useful() || (will_be_filled && !page.has_too_many_holes())
                });
            }
            Notice::Changed { page, .. } | Notice::Recall(page) => self.remove(page),
            Notice::RecallRange(range) => self.remove_where(range, concerns),
            Notice::Bequeath { range, tenancy } => {
                let made_at = now();
                let now = self.clock.at(made_at);
                self.sift(range, |label| match concerns(label) {
                    false => Fate::Keep,
                    // One from an earlier bequest has missed the writes since.
                    true if label.bequeathed.is_some() || !is_hot(label, now) => Fate::Drop,
                    true => Fate::Bequeath(*tenancy),
                });
                self.last_bequest = Some(made_at);
            }
        }
        if let Some(subscription) = self.managers.subscriptions.get_mut(&manager) {
            subscription.remember(position, notice);
        }
    }

    /// Puts a key's new content into a page that this node manages itself.
    pub fn fill(&mut self, page: &Item, key: &Bytes, content: Content) {
        self.edit(page, |page| page.fill(key, content));
    }

    /// The grant of its copy of a flat key that this node manages itself.
    pub fn own_flat(&self, item: &Item) -> Option<Position> {
        let label = item.is_flat().then(|| self.pages.flats.label(&item.address))??;
        is_own(self.node, &label).then_some(label.granted)
    }

    /// Up to `limit` hot flat keys in a range that this node both holds and manages.
    pub fn hot_own_flats(&self, range: &AddressRange, limit: usize, now: Instant) -> Vec<Item> {
        let now = self.clock.at(now);
        self.pages.flats.list(range, limit, |label| is_own(self.node, label) && is_hot(label, now))
    }

    /// Keeps a flat key that this node manages from answering while it is written.
    #[inline]
    pub fn begin_flat_write(&mut self, address: &Address) {
        self.pages.flats.begin_write(address.hash);
    }

    /// Ends one write of such a key. After the last, this node's copy gets the new content, or is
    /// dropped if that is not known. Returns whether that was the last, and there was no copy.
    #[inline]
    pub fn end_flat_write(&mut self, address: &Address, content: Option<&Content>) -> bool {
        let after = self.pages.flats.end_write(address, content, |label| is_own(self.node, label));
        if after == AfterWrite::Outdated {
            self.remove(&Item::object(address.clone()));
        }
        after == AfterWrite::NotHeld
    }

    /// Keeps a flat key that this node manages, unless that would evict anything. Returns whether
    /// it did.
    pub fn add_own_flat(
        &mut self,
        item: &Item,
        record: Bytes,
        granted: Position,
        now: impl FnOnce() -> Instant,
    ) -> bool {
        if flat_cost_bytes(item.address.key.len() + record.len()) > self.room_bytes() {
            return false;
        }
        self.remove(item);
        let (manager, usage) = (self.node, self.first_usage(Tier::Trial.into(), None, now()));
        let Some(own) = self.managers.subscriptions.get(&manager) else { return false };
        let label = Label { manager, granted, usage, bequeathed: None };
        let ticket = self.pages.flats.insert(&item.address, &Some(record), &label, &own.lease);
        self.queues.push(usage.tier, ticket, &self.pages);
        true
    }

    /// Has pages make room for this node's own page table.
    pub fn set_page_table_bytes(&mut self, bytes: usize) {
        self.page_table_bytes = bytes;
    }

    /// Has pages make room for the columns that can be searched.
    pub fn set_column_bytes(&mut self, bytes: usize) {
        self.column_bytes = bytes;
    }

    /// The memory of its pages, and of all else that is charged to the cache.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.pages.all().bytes + self.page_table_bytes + self.column_bytes
    }

    /// The memory of the pages whose primary was elsewhere when they were granted.
    pub fn duplicate_bytes(&self) -> usize {
        self.pages.waiting_in(Tier::Duplicate).bytes
    }

    /// How many pages it has, flat keys included.
    pub fn page_count(&self) -> usize {
        self.pages.all().pages
    }

    /// Whether it evicts, or soon will.
    pub fn is_full(&self) -> bool {
        self.room_bytes() < self.capacity_bytes / 16
    }

    /// How much it can take before it starts to evict.
    #[inline]
    pub(crate) fn room_bytes(&self) -> usize {
        self.target_bytes.saturating_sub(self.used_bytes())
    }

    /// False while eviction lags so far that a page from a miss is better placed elsewhere.
    pub fn takes_pages(&self) -> bool {
        !self.has_resigned && self.used_bytes() <= self.target_bytes.midpoint(self.capacity_bytes)
    }

    /// Whether it has pages to evict, or drops to report.
    #[inline]
    pub fn needs_tidying(&self) -> bool {
        self.must_evict() || self.overdue_reports().next().is_some()
    }

    /// Whether a victim is a last copy that was bequeathed less than `patience` ago.
    pub fn awaits_heir(&self, victims: &[Victim], patience: Duration, now: Instant) -> bool {
        let mut labels = victims.iter().filter_map(|victim| self.pages.label(&victim.holding.page));
        self.last_bequest.is_some_and(|made| now - made < patience)
            && labels.any(|label| label.bequeathed.is_some() && label.usage.tier != Tier::Duplicate)
    }

    /// The managers that are to hear of drops now.
    pub fn overdue_reports(&self) -> impl Iterator<Item = NodeId> {
        self.managers.overdue(self.node)
    }

    /// Pages of a manager's that were dropped since the last call.
    pub fn take_unreported(&mut self, manager: NodeId) -> Vec<Holding> {
        self.managers.take_unreported(manager)
    }

    /// Gives up a page that is as it was when `tenancy` ended.
    pub fn surrender(&mut self, id: &Item, tenancy: Tenancy) -> Option<Page> {
        let held = self.pages.get(id).filter(|held| held.label.bequeathed == Some(tenancy))?;
        self.remove(id);
        Some(held.page)
    }

    /// Drops the bequeathed pages that are no longer hot.
    pub fn drop_unclaimed(&mut self, now: Instant) {
        if self.last_bequest.is_some() {
            let (now, mut is_any_left) = (self.clock.at(now), false);
            self.remove_where(&AddressRange::default(), |label| {
                is_any_left |= label.bequeathed.is_some() && is_hot(label, now);
                label.bequeathed.is_some() && !is_hot(label, now)
            });
            self.last_bequest.take_if(|_| !is_any_left);
        }
    }

    /// The usage of a page that arrives, in place of `old`.
    fn first_usage(&self, standing: Standing, old: Option<Usage>, now: Instant) -> Usage {
        let mut usage = Usage::new(standing, self.clock.at(now));
        let was_proven = old.is_some_and(|old| old.tier != Tier::Trial);
        if usage.tier == Tier::Trial && (was_proven || self.order().trial_percent == 0) {
            usage.tier = Tier::Proven;
        }
        (usage.credit, usage.uses) = old.map_or((0, 0), |old| (old.credit, old.uses));
        usage
    }

    /// Changes a page of the tree, and drops it if `edit` returns false.
    fn edit(&mut self, id: &Item, edit: impl FnOnce(&mut Page) -> bool) {
        if self.pages.tree.edit(id, |held| edit(&mut held.page)) == Some(false) {
            self.remove(id);
        }
    }

    fn sift(&mut self, range: &AddressRange, fate: impl FnMut(&Label) -> Fate) {
        self.pages.sift(range, fate, |id, label| self.managers.record_drop(id, label));
    }

    fn remove_where(&mut self, range: &AddressRange, mut is_doomed: impl FnMut(&Label) -> bool) {
        self.sift(range, |label| if is_doomed(label) { Fate::Drop } else { Fate::Keep });
    }

    fn remove(&mut self, id: &Item) {
        if let Some(label) = self.pages.remove(id) {
            self.managers.record_drop(id.clone(), label);
        }
    }

    /// The policy that is in force.
    pub fn policy(&self) -> PolicyKind {
        self.policy
    }

    /// Pages keep their tiers and their credit.
    pub fn set_policy(&mut self, policy: PolicyKind) {
        self.policy = policy;
    }

    /// Whether it has more than it may keep, and pages that it could choose.
    pub(crate) fn must_evict(&self) -> bool {
        self.excess_bytes() > 0 && Tier::ALL.iter().any(|t| self.pages.waiting_in(*t).pages > 0)
    }

    /// Picks pages to leave next, each with its manager. They answer reads until they are evicted.
    pub fn choose_victims(&mut self, max_bytes: usize, now: Instant) -> Vec<(NodeId, Victim)> {
        let (order, now) = (self.order(), self.clock.at(now));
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
            let Front::Candidate(primary) = advance(tier) else { continue };
            let Front::Candidate(duplicate) = advance(Tier::Duplicate) else { continue };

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
    pub fn evict(&mut self, manager: NodeId, victim: &Holding) {
        if self.still_has(manager, victim) {
            self.remove(&victim.page);
        }
    }

    /// Keeps a victim that was taken for a duplicate, and has become the page's primary.
    pub fn reprieve(&mut self, manager: NodeId, victim: &Holding) {
        let ticket = self.pages.ticket(&victim.page).filter(|_| self.still_has(manager, victim));
        if let Some(ticket) = ticket {
            self.pages.restate(ticket, |it| (it.tier, it.is_leaving) = (Tier::Proven, false));
            self.queues.push(Tier::Proven, ticket, &self.pages);
        }
    }

    /// What it could give up for a page that is forwarded to it.
    pub fn offer(&mut self, now: Instant) -> Offer {
        let free_bytes = self.room_bytes();
        if !self.takes_pages() || free_bytes > self.capacity_bytes / 4 {
            return Offer { free_bytes, ..Offer::default() };
        }
        let sample = self.queues.sample.take().filter(|(at, _)| now - *at < SAMPLE_LIFETIME);
        let sample = sample.unwrap_or_else(|| (now, self.take_sample(now)));
        let lots = self.queues.sample.insert(sample).1.clone();
        // A busy node's trial is always a little over its share.
        let surplus_bytes = self.surplus_bytes().saturating_sub(self.trial_share_bytes() / 2);
        Offer { free_bytes, surplus_bytes, lots }
    }

    /// The order in which its policy has pages leave.
    fn order(&self) -> Order {
        policy::of(self.policy).order()
    }

    pub(crate) fn excess_bytes(&self) -> usize {
        self.used_bytes().saturating_sub(self.target_bytes)
    }

    fn take_sample(&self, now: Instant) -> Vec<Lot> {
        let now = self.clock.at(now);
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

fn is_hot(label: &Label, now: Moment) -> bool {
    label.usage.idle(now) < HOT_TIME
}

#[inline]
fn is_own(node: NodeId, label: &Label) -> bool {
    label.manager == node && label.bequeathed.is_none()
}

#[cfg(test)]
mod tests;
