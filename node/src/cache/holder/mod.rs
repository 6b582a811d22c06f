//! The pages that one node holds, the leases that it holds them under, and the order they leave in.

mod flats;
mod held;
mod managers;
mod pages;
mod queue;
mod subscription;
mod tree;
mod usage;
mod victims;

use std::sync::Arc;
use std::time::Duration;

use atoll_api::Eviction;
use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use atoll_runtime::budget::keepable_bytes;
use atoll_runtime::lease::Lease;
use bytes::Bytes;
use tokio::time::Instant;

use self::flats::Flats;
pub(super) use self::flats::Shards;
pub(crate) use self::flats::{WARM_KEYS, cost_bytes as flat_cost_bytes};
use self::held::{Fate, Held, Label};
use self::managers::Managers;
use self::pages::Pages;
pub(super) use self::pages::cost_bytes;
use self::subscription::Subscription;
pub(crate) use self::tree::PAGE_OVERHEAD_BYTES;
use self::tree::Tree;
use self::usage::{Clock, Moment, Usage};
use self::victims::Queues;
use super::{Content, Grant, Holding, Item, Lent, Notice, Page, Position, Standing, Tier, Victim};

/// Pages that were asked for while there was room may all arrive at once. They are in memory by
/// then, and may be last copies, so they are kept until eviction can forward others.
const OVERSHOOT_BYTES: usize = 4 << 20;
/// A page that was used within this time is hot, and follows its bucket to a new manager.
pub(super) const HOT_TIME: Duration = Duration::from_secs(120);

pub(super) struct Holder {
    node: NodeId,
    capacity_bytes: usize,
    /// What this node's own directory takes of the capacity.
    directory_bytes: usize,
    /// The same for the columns that can be searched.
    column_bytes: usize,
    pages: Pages,
    queues: Queues,
    eviction: Eviction,
    clock: Clock,
    managers: Managers,
    /// When pages were last bequeathed, while any of them may be left.
    last_bequest: Option<Instant>,
    has_resigned: bool,
}

impl Holder {
    pub(super) fn new(node: NodeId, capacity_bytes: usize, eviction: Eviction) -> Self {
        let clock = Clock(Instant::now());
        Self {
            node,
            capacity_bytes,
            directory_bytes: 0,
            column_bytes: 0,
            pages: Pages { tree: Tree::default(), flats: Flats::new(capacity_bytes, clock) },
            queues: Queues::default(),
            eviction,
            clock,
            managers: Managers::default(),
            last_bequest: None,
            has_resigned: false,
        }
    }

    /// The way to its flat keys that needs no lock on the holder.
    pub(super) fn shards(&self) -> Arc<Shards> {
        self.pages.flats.shards.clone()
    }

    pub(super) fn subscribe(&mut self, manager: NodeId, lease: Arc<Lease>) {
        if !self.has_resigned {
            self.managers.subscriptions.insert(manager, Subscription::new(lease));
        }
    }

    /// Gives up every lease for good, so that no page answers again.
    pub(super) fn resign(&mut self) {
        self.has_resigned = true;
        self.managers.subscriptions.clear();
        self.pages.flats.give_up_leases();
    }

    /// Drops all that came from a manager that has left.
    pub(super) fn unsubscribe(&mut self, manager: NodeId) {
        self.managers.forget(manager);
        let is_its = |label: &Label| label.manager == manager && label.bequeathed.is_none();
        self.remove_where(&AddressRange::default(), is_its);
    }

    pub(super) fn has_lease_from(&self, manager: NodeId) -> bool {
        self.managers.has_lease_from(manager)
    }

    /// Answers from a page that is under a lease, if there is one that knows the item.
    pub(super) fn read(&mut self, item: &Item) -> Option<Content> {
        if item.is_flat() {
            let copy = |record: Option<&[u8]>| record.map(Bytes::copy_from_slice);
            return self.pages.flats.shards.read(item.address.hash, &item.address.key, copy);
        }
        let (page, label) = self.pages.tree.for_use_at(item)?;
        let content = page.get(item).filter(|_| self.managers.may_answer(label))?;
        label.usage.hit(self.clock.now(), false);
        Some(content)
    }

    /// The same, but it does not count as a use.
    pub(super) fn peek(&self, item: &Item) -> Option<Content> {
        self.page_at(item)?.get(item)
    }

    /// The page that covers an item, if it may answer.
    pub(super) fn page_at(&self, item: &Item) -> Option<Page> {
        let held =
            if item.is_flat() { self.pages.get(item) } else { self.pages.tree.at(item).cloned() }?;
        (self.managers.may_answer(&held.label) && held.page.covers(item)).then_some(held.page)
    }

    /// Gives out a copy for another node's read, which counts as a use.
    pub(super) fn lend(&mut self, manager: NodeId, id: &Item) -> Option<Lent> {
        let Held { page, label } = self.pages.get(id)?;
        if label.manager != manager || !self.managers.may_answer(&label) {
            return None;
        }
        let (now, ticket) = (self.clock.now(), self.pages.ticket(id)?);
        self.pages.restate(ticket, |usage| {
            usage.touch(now, id.is_flat());
            usage.uses = 0;
        });
        Some(Lent { page, uses: label.usage.uses.into() })
    }

    pub(super) fn admit(&mut self, manager: NodeId, mut grant: Grant) {
        let id = grant.page.id.clone();
        let old = self.pages.label(&id).filter(|old| old.manager == manager);
        if old.is_some_and(|old| old.granted > grant.position) {
            return;
        }
        // The grant replaces the old one in the directory, so the old copy cannot stay either way.
        self.remove(&id);

        let usage = self.first_usage(grant.standing, old.map(|old| old.usage));
        let current = self.managers.subscriptions.get(&manager).filter(|s| s.catch_up(&mut grant));
        let Grant { page, position: granted, .. } = grant;
        let label = Label { manager, granted, usage, bequeathed: None };
        let fits = self.used_bytes() + cost_bytes(&page) <= self.capacity_bytes + OVERSHOOT_BYTES;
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

    pub(super) fn apply(&mut self, manager: NodeId, position: Position, notice: Notice) {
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
                let now = self.clock.now();
                self.sift(range, |label| match concerns(label) {
                    false => Fate::Keep,
                    // One from an earlier bequest has missed the writes since.
                    true if label.bequeathed.is_some() || !is_hot(label, now) => Fate::Drop,
                    true => Fate::Bequeath(*tenancy),
                });
                self.last_bequest = Some(Instant::now());
            }
        }
        if let Some(subscription) = self.managers.subscriptions.get_mut(&manager) {
            subscription.remember(position, notice);
        }
    }

    /// Puts a key's new content into a page that this node manages itself.
    pub(super) fn fill(&mut self, page: &Item, key: &Bytes, content: Content) {
        self.edit(page, |page| page.fill(key, content));
    }

    /// The grant of its copy of a flat key that this node manages itself.
    pub(super) fn own_flat(&self, item: &Item) -> Option<Position> {
        let label = item.is_flat().then(|| self.pages.flats.label(&item.address))??;
        is_own(self.node, &label).then_some(label.granted)
    }

    /// Up to `limit` such keys in a range that are hot.
    pub(super) fn hot_own_flats(&self, range: &AddressRange, limit: usize) -> Vec<Item> {
        let now = self.clock.now();
        self.pages.flats.list(range, limit, |label| is_own(self.node, label) && is_hot(label, now))
    }

    /// Keeps such a key from answering while it is written.
    pub(super) fn hide_own_flat(&mut self, address: &Address) {
        self.pages.flats.hide(address, |label| is_own(self.node, label));
    }

    /// Gives it its new content, or drops it if that is not known. Returns whether there was one.
    pub(super) fn refill_own_flat(&mut self, address: &Address, content: Option<&Content>) -> bool {
        let is_own = |label: &Label| is_own(self.node, label);
        if let Some(content) = content {
            return self.pages.flats.fill(address, content, is_own);
        }
        let is_held = self.pages.flats.label(address).as_ref().is_some_and(is_own);
        if is_held {
            self.remove(&Item::object(address.clone()));
        }
        is_held
    }

    /// Keeps such a key, unless that would evict anything. Returns whether it did.
    pub(super) fn add_own_flat(&mut self, item: &Item, record: Bytes, granted: Position) -> bool {
        if flats::cost_bytes(item.address.key.len() + record.len()) > self.room_bytes() {
            return false;
        }
        self.remove(item);
        let (manager, usage) = (self.node, self.first_usage(Tier::Trial.into(), None));
        let Some(own) = self.managers.subscriptions.get(&manager) else { return false };
        let label = Label { manager, granted, usage, bequeathed: None };
        let ticket = self.pages.flats.insert(&item.address, &Some(record), &label, &own.lease);
        self.queues.push(usage.tier, ticket, &self.pages);
        true
    }

    pub(super) fn set_directory_bytes(&mut self, bytes: usize) {
        self.directory_bytes = bytes;
    }

    pub(super) fn set_column_bytes(&mut self, bytes: usize) {
        self.column_bytes = bytes;
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.pages.all().bytes + self.directory_bytes + self.column_bytes
    }

    pub(super) fn duplicate_bytes(&self) -> usize {
        self.pages.waiting_in(Tier::Duplicate).bytes
    }

    pub(super) fn page_count(&self) -> usize {
        self.pages.all().pages
    }

    /// Whether it evicts, or soon will.
    pub(super) fn is_full(&self) -> bool {
        self.room_bytes() < self.capacity_bytes / 16
    }

    /// How much it can take before it starts to evict.
    pub(super) fn room_bytes(&self) -> usize {
        self.target_bytes().saturating_sub(self.used_bytes())
    }

    /// False while eviction lags so far that a page from a miss is better placed elsewhere.
    pub(super) fn takes_pages(&self) -> bool {
        !self.has_resigned && self.used_bytes() <= self.target_bytes().midpoint(self.capacity_bytes)
    }

    pub(super) fn needs_tidying(&self) -> bool {
        self.must_evict() || self.overdue_reports().next().is_some()
    }

    /// Whether a victim is a last copy that was bequeathed less than `patience` ago.
    pub(super) fn awaits_heir(&self, victims: &[Victim], patience: Duration) -> bool {
        let mut labels = victims.iter().filter_map(|victim| self.pages.label(&victim.holding.page));
        self.last_bequest.is_some_and(|made| made.elapsed() < patience)
            && labels.any(|label| label.bequeathed.is_some() && label.usage.tier != Tier::Duplicate)
    }

    /// The managers that are to hear of drops now.
    pub(super) fn overdue_reports(&self) -> impl Iterator<Item = NodeId> {
        self.managers.overdue(self.node)
    }

    /// Pages of a manager's that were dropped since the last call.
    pub(super) fn take_unreported(&mut self, manager: NodeId) -> Vec<Holding> {
        self.managers.take_unreported(manager)
    }

    /// Gives up a page that is as it was when `tenancy` ended.
    pub(super) fn surrender(&mut self, id: &Item, tenancy: Tenancy) -> Option<Page> {
        let held = self.pages.get(id).filter(|held| held.label.bequeathed == Some(tenancy))?;
        self.remove(id);
        Some(held.page)
    }

    /// Drops the bequeathed pages that are no longer hot.
    pub(super) fn drop_unclaimed(&mut self) {
        if self.last_bequest.is_some() {
            let (now, mut is_any_left) = (self.clock.now(), false);
            self.remove_where(&AddressRange::default(), |label| {
                is_any_left |= label.bequeathed.is_some() && is_hot(label, now);
                label.bequeathed.is_some() && !is_hot(label, now)
            });
            self.last_bequest.take_if(|_| !is_any_left);
        }
    }

    fn target_bytes(&self) -> usize {
        keepable_bytes(self.capacity_bytes)
    }

    /// The usage of a page that arrives, in place of `old`.
    fn first_usage(&self, standing: Standing, old: Option<Usage>) -> Usage {
        let mut usage = Usage::new(standing, self.clock.now());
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
}

fn is_hot(label: &Label, now: Moment) -> bool {
    label.usage.idle(now) < HOT_TIME
}

fn is_own(node: NodeId, label: &Label) -> bool {
    label.manager == node && label.bequeathed.is_none()
}

#[cfg(test)]
mod tests;
