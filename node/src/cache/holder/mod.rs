//! The pages that one node holds, the leases that it holds them under, and the order they leave in.

mod flats;
mod held;
mod subscription;
mod tree;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use bytes::Bytes;
use tokio::time::Instant;

use self::flats::Flats;
pub(super) use self::flats::Shards;
pub(crate) use self::flats::WARM_KEYS;
use self::held::{Fate, Held, Label};
use self::subscription::Subscription;
pub(crate) use self::tree::PAGE_OVERHEAD_BYTES;
use self::tree::Tree;
use super::{Content, Grant, Holding, Item, Notice, Page, Position};
use crate::lease::Lease;

/// Room that eviction keeps free, so that a read never waits for a page to be forwarded.
const MAX_HEADROOM_BYTES: usize = 8 << 20;
/// Pages that were asked for while there was room may all arrive at once. They are in memory by
/// then, and may be last copies, so they are kept until eviction can forward others.
const OVERSHOOT_BYTES: usize = 4 << 20;
/// Drops beyond this many go unreported. That costs a wasted message later, and no correctness.
const MAX_UNREPORTED: usize = 4096;
/// Keeps a round's victims within one message, and their drops among those that are reported.
const MAX_VICTIMS: usize = 1024;

/// What eviction keeps a cache of this size to.
pub(crate) fn keepable_bytes(capacity_bytes: usize) -> usize {
    capacity_bytes - (capacity_bytes / 8).min(MAX_HEADROOM_BYTES)
}

/// What a holder has from its managers, and owes them.
#[derive(Default)]
struct Managers {
    subscriptions: HashMap<NodeId, Subscription>,
    unreported: Vec<(NodeId, Holding)>,
}

impl Managers {
    fn has_lease_from(&self, manager: NodeId) -> bool {
        self.subscriptions.get(&manager).is_some_and(|subscription| subscription.lease.is_valid())
    }

    fn may_answer(&self, label: &Label) -> bool {
        label.bequeathed.is_none() && self.has_lease_from(label.manager)
    }

    fn record_drop(&mut self, held: &Held) {
        let Label { manager, granted, bequeathed: None, .. } = held.label else { return };
        let Some(subscription) = self.subscriptions.get_mut(&manager) else { return };
        // Once the manager hears of this, it sends no more notices for the page. An earlier grant
        // of it that is still on its way must then be refused.
        subscription.remember(granted, Notice::Recall(held.page.id.clone()));
        if self.unreported.len() < MAX_UNREPORTED {
            self.unreported.push(held.report());
        }
    }
}

pub(super) struct Holder {
    node: NodeId,
    capacity_bytes: usize,
    /// What this node's own directory takes of the capacity.
    directory_bytes: usize,
    tree: Tree,
    flats: Flats,
    managers: Managers,
    /// What the clock showed when the last window began, and the one before.
    windows: [u64; 2],
    /// When pages were last bequeathed, while any of them may be left.
    last_bequest: Option<Instant>,
    has_resigned: bool,
}

impl Holder {
    pub(super) fn new(node: NodeId, capacity_bytes: usize) -> Self {
        Self {
            node,
            capacity_bytes,
            directory_bytes: 0,
            tree: Tree::default(),
            flats: Flats::new(capacity_bytes),
            managers: Managers::default(),
            windows: [0; 2],
            last_bequest: None,
            has_resigned: false,
        }
    }

    /// The way to its flat keys that needs no lock on the holder.
    pub(super) fn shards(&self) -> Arc<Shards> {
        self.flats.shards.clone()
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
        self.flats.give_up_leases();
    }

    /// Drops all that came from a manager that has left.
    pub(super) fn unsubscribe(&mut self, manager: NodeId) {
        self.managers.subscriptions.remove(&manager);
        let is_its = |label: &Label| label.manager == manager && label.bequeathed.is_none();
        self.remove_where(&AddressRange::default(), is_its);
    }

    pub(super) fn has_lease_from(&self, manager: NodeId) -> bool {
        self.managers.has_lease_from(manager)
    }

    /// Answers from a page that is under a lease, if there is one that knows the item.
    pub(super) fn read(&mut self, item: &Item) -> Option<Content> {
        let now = self.tick();
        if item.is_flat() {
            let copy = |record: Option<&[u8]>| record.map(Bytes::copy_from_slice);
            return self.flats.shards.read(item.address.hash, &item.address.key, copy);
        }
        let (page, label) = self.tree.for_use_at(item)?;
        let content = page.get(item).filter(|_| self.managers.may_answer(label))?;
        (label.used_at, label.uses) = (now, label.uses.saturating_add(1));
        Some(content)
    }

    /// The same, but it does not count as a use.
    pub(super) fn peek(&self, item: &Item) -> Option<Content> {
        self.page_at(item)?.get(item)
    }

    /// The page that covers an item, if it may answer.
    pub(super) fn page_at(&self, item: &Item) -> Option<Page> {
        let held = if item.is_flat() { self.get(item) } else { self.tree.at(item).cloned() }?;
        (self.managers.may_answer(&held.label) && held.page.covers(item)).then_some(held.page)
    }

    pub(super) fn lend(&self, manager: NodeId, page: &Item) -> Option<Page> {
        let Held { page, label } = self.get(page)?;
        (label.manager == manager && self.managers.may_answer(&label)).then_some(page)
    }

    pub(super) fn admit(&mut self, manager: NodeId, mut grant: Grant) {
        let id = grant.page.id.clone();
        let old = self.label(&id).filter(|old| old.manager == manager);
        if old.is_some_and(|old| old.granted > grant.position) {
            return;
        }
        // The grant replaces the old one in the directory, so the old copy cannot stay either way.
        self.remove(&id);

        let (used_at, uses) = (self.tick(), old.map_or(0, |old| old.uses));
        let current = self.managers.subscriptions.get(&manager).filter(|s| s.catch_up(&mut grant));
        let Grant { page, position: granted, duplicate } = grant;
        let label = Label { manager, granted, duplicate, uses, used_at, bequeathed: None };
        let cost_bytes =
            if id.is_flat() { flats::cost_bytes(page.data.len()) } else { tree::cost_bytes(&page) };
        let fits = self.used_bytes() + cost_bytes <= self.capacity_bytes + OVERSHOOT_BYTES;
        match (current.filter(|_| fits), id.is_flat().then(|| page.get(&id))) {
            (Some(_), None) => self.tree.insert(Held { page, label }),
            (Some(current), Some(Some(content))) => {
                self.flats.insert(&id.address, &content, &label, &current.lease);
            }
            _ => self.managers.record_drop(&Held { page, label }),
        }
    }

    pub(super) fn apply(&mut self, manager: NodeId, position: Position, notice: Notice) {
        let concerns = |label: &Label| label.manager == manager && label.granted < position;
        match &notice {
            Notice::Changed { page, .. } | Notice::Recall(page)
                if !self.label(page).as_ref().is_some_and(concerns) => {}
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
                let cold = self.windows[1];
                self.sift(range, |label| match concerns(label) {
                    false => Fate::Keep,
                    // One from an earlier bequest has missed the writes since.
                    true if label.bequeathed.is_some() || label.used_at <= cold => Fate::Drop,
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
        let label = item.is_flat().then(|| self.flats.label(&item.address))??;
        is_own(self.node, &label).then_some(label.granted)
    }

    /// Up to `limit` such keys in a range that are hot.
    pub(super) fn hot_own_flats(&self, range: &AddressRange, limit: usize) -> Vec<Item> {
        self.flats.list(range, limit, |l| is_own(self.node, l) && l.used_at > self.windows[1])
    }

    /// Keeps such a key from answering while it is written.
    pub(super) fn hide_own_flat(&mut self, address: &Address) {
        self.flats.hide(address, |label| is_own(self.node, label));
    }

    /// Gives it its new content, or drops it if that is not known. Returns whether there was one.
    pub(super) fn refill_own_flat(
        &mut self,
        address: &Address,
        content: impl FnOnce() -> Option<Content>,
    ) -> bool {
        let is_held = self.flats.label(address).is_some_and(|label| is_own(self.node, &label));
        match is_held.then(content) {
            Some(Some(content)) => self.flats.fill(address, &content),
            Some(None) => self.remove(&Item::object(address.clone())),
            None => {}
        }
        is_held
    }

    /// Keeps such a key, unless that would evict anything. Returns whether it did.
    pub(super) fn add_own_flat(&mut self, item: &Item, record: Bytes, granted: Position) -> bool {
        if flats::cost_bytes(item.address.key.len() + record.len()) > self.room_bytes() {
            return false;
        }
        self.remove(item);
        let (manager, used_at) = (self.node, self.tick());
        let Some(own) = self.managers.subscriptions.get(&manager) else { return false };
        let label =
            Label { manager, granted, duplicate: false, uses: 0, used_at, bequeathed: None };
        self.flats.insert(&item.address, &Some(record), &label, &own.lease);
        true
    }

    pub(super) fn set_directory_bytes(&mut self, bytes: usize) {
        self.directory_bytes = bytes;
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.tree.bytes() + self.flats.bytes() + self.directory_bytes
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
        self.used_bytes() > self.target_bytes() || !self.managers.unreported.is_empty()
    }

    /// Picks the pages to leave next. They still answer reads until they are evicted.
    pub(super) fn choose_victims(&mut self, max_bytes: usize) -> Vec<(NodeId, Holding)> {
        let mut excess = self.used_bytes().saturating_sub(self.target_bytes()).min(max_bytes);
        let mut victims = Vec::new();
        while excess > 0
            && victims.len() < MAX_VICTIMS
            && let Some((report, cost_bytes)) = self.pop_coldest()
        {
            excess = excess.saturating_sub(cost_bytes);
            victims.push(report);
        }
        victims
    }

    /// Whether a victim is a last copy that was bequeathed less than `patience` ago.
    pub(super) fn awaits_heir(&self, victims: &[Holding], patience: Duration) -> bool {
        let mut labels = victims.iter().filter_map(|victim| self.label(&victim.page));
        self.last_bequest.is_some_and(|made| made.elapsed() < patience)
            && labels.any(|label| label.bequeathed.is_some() && !label.duplicate)
    }

    /// Drops a victim, unless it has been granted anew.
    pub(super) fn evict(&mut self, manager: NodeId, victim: &Holding) {
        let label = self.label(&victim.page);
        if label.is_some_and(|label| (label.manager, label.granted) == (manager, victim.position)) {
            self.remove(&victim.page);
        }
    }

    /// The pages that were dropped since the last call.
    pub(super) fn take_unreported(&mut self) -> Vec<(NodeId, Holding)> {
        std::mem::take(&mut self.managers.unreported)
    }

    /// Gives up a page that is as it was when `tenancy` ended.
    pub(super) fn surrender(&mut self, id: &Item, tenancy: Tenancy) -> Option<Page> {
        let held = self.get(id).filter(|held| held.label.bequeathed == Some(tenancy))?;
        self.remove(id);
        Some(held.page)
    }

    /// Pages that have not been used since the last call are no longer hot. Bequeathed ones go.
    pub(super) fn begin_window(&mut self) {
        self.windows = [self.tick() - 1, self.windows[0]];
        if self.last_bequest.is_some() {
            let (cold, mut is_any_left) = (self.windows[1], false);
            self.remove_where(&AddressRange::default(), |label| {
                is_any_left |= label.bequeathed.is_some() && label.used_at > cold;
                label.bequeathed.is_some() && label.used_at <= cold
            });
            self.last_bequest.take_if(|_| !is_any_left);
        }
    }

    /// Advances the clock, which orders the uses of pages.
    fn tick(&mut self) -> u64 {
        self.flats.shards.clock.fetch_add(1, Relaxed) + 1
    }

    fn target_bytes(&self) -> usize {
        keepable_bytes(self.capacity_bytes)
    }

    fn get(&self, id: &Item) -> Option<Held> {
        if id.is_flat() { self.flats.get(&id.address) } else { self.tree.get(id).cloned() }
    }

    fn label(&self, id: &Item) -> Option<Label> {
        if id.is_flat() { self.flats.label(&id.address) } else { Some(self.tree.get(id)?.label) }
    }

    /// The next victim, and its cost.
    fn pop_coldest(&mut self) -> Option<((NodeId, Holding), usize)> {
        let clock = self.flats.shards.clock.load(Relaxed);
        let (page, flat) = (self.tree.coldest(clock), self.flats.coldest(clock));
        match flat.filter(|flat| page.is_none_or(|page| flat.0 > page.0)) {
            Some((_, place)) => self.flats.pop(place).map(|(held, cost)| (held.report(), cost)),
            None => {
                self.tree.pop(page?.1).map(|held| (held.report(), tree::cost_bytes(&held.page)))
            }
        }
    }

    /// Changes a page of the tree, and drops it if `edit` returns false.
    fn edit(&mut self, id: &Item, edit: impl FnOnce(&mut Page) -> bool) {
        if self.tree.edit(id, edit) == Some(false) {
            self.remove(id);
        }
    }

    fn sift(&mut self, range: &AddressRange, mut fate: impl FnMut(&Label) -> Fate) {
        self.tree.sift(range, &mut fate).iter().for_each(|held| self.managers.record_drop(held));
        self.flats.sift(range, fate, |held| self.managers.record_drop(&held));
    }

    fn remove_where(&mut self, range: &AddressRange, mut is_doomed: impl FnMut(&Label) -> bool) {
        self.sift(range, |label| if is_doomed(label) { Fate::Drop } else { Fate::Keep });
    }

    fn remove(&mut self, id: &Item) {
        let held = if id.is_flat() { self.flats.remove(&id.address) } else { self.tree.remove(id) };
        held.inspect(|held| self.managers.record_drop(held));
    }
}

fn is_own(node: NodeId, label: &Label) -> bool {
    label.manager == node && label.bequeathed.is_none()
}

#[cfg(test)]
mod tests;
