//! The pages that one node holds, the leases that it holds them under, and the order they leave in.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use atoll_placement::{AddressRange, NodeId, Tenancy};
use bytes::Bytes;
use tokio::time::Instant;

use super::{Content, Grant, Holding, Item, Notice, Page, Position};
use crate::lease::Lease;

/// What a page costs beside its own bytes: its slots in two trees, and the allocator's headers.
pub(crate) const PAGE_OVERHEAD_BYTES: usize = 560;
/// Room that eviction keeps free, so that a read never waits for a page to be forwarded.
const MAX_HEADROOM_BYTES: usize = 8 << 20;
/// Pages that were asked for while there was room may all arrive at once. They are in memory by
/// then, and may be last copies, so they are kept until eviction can forward others.
const OVERSHOOT_BYTES: usize = 4 << 20;
/// A duplicate leaves before a last copy, unless it was used this many times more recently.
const DUPLICATE_AGING: u64 = 16;
/// How many notices are remembered for grants that are still on their way.
const HISTORY: usize = 512;
/// Drops beyond this many go unreported. That costs a wasted message later, and no correctness.
const MAX_UNREPORTED: usize = 4096;

/// What eviction keeps a cache of this size to.
pub(crate) fn keepable_bytes(capacity_bytes: usize) -> usize {
    capacity_bytes - (capacity_bytes / 8).min(MAX_HEADROOM_BYTES)
}

struct Held {
    page: Page,
    manager: NodeId,
    granted: Position,
    duplicate: bool,
    uses: u32,
    used_at: u64,
    /// Its place in the eviction queue. A hit does not move it there; eviction catches up.
    queued_at: u64,
    /// Set once it waits for its next manager, and answers nothing.
    bequeathed: Option<Arc<Tenancy>>,
}

impl Held {
    fn cost_bytes(&self) -> usize {
        self.page.heap_bytes() + PAGE_OVERHEAD_BYTES
    }

    fn report(&self) -> (NodeId, Holding) {
        (
            self.manager,
            Holding { page: self.page.id.clone(), position: self.granted, uses: self.uses },
        )
    }
}

struct Subscription {
    lease: Arc<Lease>,
    /// The latest notices and drops, which a grant from before them must not undo.
    history: VecDeque<(Position, Notice)>,
    /// A grant up to here is too old to be checked against the history.
    horizon: Position,
}

impl Subscription {
    fn remember(&mut self, position: Position, notice: Notice) {
        if self.history.len() == HISTORY
            && let Some((forgotten, _)) = self.history.pop_front()
        {
            self.horizon = self.horizon.max(forgotten);
        }
        self.history.push_back((position, notice));
    }

    /// Brings a granted page up to date. Returns false if it may not be kept.
    fn catch_up(&self, grant: &mut Grant) -> bool {
        for (_, notice) in self.history.iter().filter(|(position, _)| *position >= grant.position) {
            match notice {
                Notice::Changed { page, key } if *page == grant.page.id => grant.page.forget(key),
                Notice::Recall(page) if *page == grant.page.id => return false,
                Notice::RecallRange(range) | Notice::Bequeath { range, .. }
                    if range.contains(&grant.page.id.address) =>
                {
                    return false;
                }
                _ => {}
            }
        }
        grant.position > self.horizon && grant.page.is_useful()
    }
}

pub(super) struct Holder {
    node: NodeId,
    capacity_bytes: usize,
    page_bytes: usize,
    /// What this node's own directory takes of the capacity.
    directory_bytes: usize,
    pages: BTreeMap<Item, Held>,
    /// Last copies, then duplicates, each with the least recently used first.
    queues: [BTreeMap<u64, Item>; 2],
    /// Counts uses of pages.
    clock: u64,
    subscriptions: HashMap<NodeId, Subscription>,
    unreported: Vec<(NodeId, Holding)>,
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
            page_bytes: 0,
            directory_bytes: 0,
            pages: BTreeMap::new(),
            queues: Default::default(),
            clock: 0,
            subscriptions: HashMap::new(),
            unreported: Vec::new(),
            windows: [0; 2],
            last_bequest: None,
            has_resigned: false,
        }
    }

    pub(super) fn subscribe(&mut self, manager: NodeId, lease: Arc<Lease>) {
        let subscription =
            Subscription { lease, history: VecDeque::new(), horizon: Position::default() };
        if !self.has_resigned {
            self.subscriptions.insert(manager, subscription);
        }
    }

    /// Gives up every lease for good, so that no page answers again.
    pub(super) fn resign(&mut self) {
        self.has_resigned = true;
        self.subscriptions.clear();
    }

    /// Drops all that came from a manager that has left.
    pub(super) fn unsubscribe(&mut self, manager: NodeId) {
        self.subscriptions.remove(&manager);
        self.remove_where(|held| held.manager == manager && held.bequeathed.is_none());
    }

    pub(super) fn has_lease_from(&self, manager: NodeId) -> bool {
        self.subscriptions.get(&manager).is_some_and(|subscription| subscription.lease.is_valid())
    }

    /// Answers from a page that is under a lease, if there is one that knows the item.
    pub(super) fn read(&mut self, item: &Item) -> Option<Content> {
        let (_, held) = self.pages.range_mut(..=item).next_back()?;
        let content = held.page.get(item).filter(|_| held.bequeathed.is_none())?;
        if !self.subscriptions.get(&held.manager)?.lease.is_valid() {
            return None;
        }
        self.clock += 1;
        held.used_at = self.clock;
        held.uses = held.uses.saturating_add(1);
        Some(content)
    }

    /// The same, but it does not count as a use.
    pub(super) fn peek(&self, item: &Item) -> Option<Content> {
        self.page_at(item)?.get(item)
    }

    /// The page that covers an item, if it may answer.
    pub(super) fn page_at(&self, item: &Item) -> Option<&Page> {
        let (_, held) = self.pages.range(..=item).next_back()?;
        let may_answer = held.bequeathed.is_none() && self.has_lease_from(held.manager);
        (may_answer && held.page.covers(item)).then_some(&held.page)
    }

    pub(super) fn lend(&self, manager: NodeId, page: &Item) -> Option<Page> {
        let held = self.pages.get(page).filter(|held| held.bequeathed.is_none())?;
        (held.manager == manager && self.has_lease_from(manager)).then(|| held.page.clone())
    }

    pub(super) fn admit(&mut self, manager: NodeId, mut grant: Grant) {
        let id = grant.page.id.clone();
        let old = self.pages.get(&id).filter(|old| old.manager == manager);
        if old.is_some_and(|old| old.granted > grant.position) {
            return;
        }
        let uses = old.map_or(0, |old| old.uses);
        // The grant replaces the old one in the directory, so the old copy cannot stay either way.
        self.remove(&id);

        let current = self.subscriptions.get(&manager).is_some_and(|s| s.catch_up(&mut grant));
        self.clock += 1;
        let Grant { page, position: granted, duplicate } = grant;
        let held = Held {
            page,
            manager,
            granted,
            duplicate,
            uses,
            used_at: self.clock,
            queued_at: self.clock,
            bequeathed: None,
        };
        if current && self.used_bytes() + held.cost_bytes() <= self.capacity_bytes + OVERSHOOT_BYTES
        {
            self.page_bytes += held.cost_bytes();
            self.queues[usize::from(duplicate)].insert(self.clock, id.clone());
            self.pages.insert(id, held);
        } else {
            self.record_drop(&held);
        }
    }

    pub(super) fn apply(&mut self, manager: NodeId, position: Position, notice: Notice) {
        let concerns = |held: &Held| held.manager == manager && held.granted < position;
        match &notice {
            Notice::Changed { page, key } if self.pages.get(page).is_some_and(concerns) => {
                // A manager fills the holes in its own copies when the write is done.
                let will_be_filled = manager == self.node;
                self.edit(page, |page| {
                    page.forget(key);
                    page.is_useful() || (will_be_filled && !page.has_too_many_holes())
                });
            }
            Notice::Recall(page) if self.pages.get(page).is_some_and(concerns) => self.remove(page),
            Notice::RecallRange(range) => {
                self.remove_where(|held| concerns(held) && range.contains(&held.page.id.address));
            }
            Notice::Bequeath { range, tenancy } => self.bequeath(range, *tenancy, concerns),
            Notice::Changed { .. } | Notice::Recall(_) => {}
        }
        if let Some(subscription) = self.subscriptions.get_mut(&manager) {
            subscription.remember(position, notice);
        }
    }

    /// Puts a key's new content into a page that this node manages itself.
    pub(super) fn fill(&mut self, page: &Item, key: &Bytes, content: Content) {
        self.edit(page, |page| page.fill(key, content));
    }

    pub(super) fn set_directory_bytes(&mut self, bytes: usize) {
        self.directory_bytes = bytes;
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.page_bytes + self.directory_bytes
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
        self.used_bytes() > self.target_bytes() || !self.unreported.is_empty()
    }

    /// Picks the pages to leave next. They still answer reads until they are evicted.
    pub(super) fn choose_victims(&mut self, max_bytes: usize) -> Vec<(NodeId, Holding)> {
        let mut excess = self.used_bytes().saturating_sub(self.target_bytes()).min(max_bytes);
        let mut victims = Vec::new();
        while excess > 0
            && let Some(held) = self.pop_coldest()
        {
            excess = excess.saturating_sub(held.cost_bytes());
            victims.push(held.report());
        }
        victims
    }

    /// Whether a victim is a last copy that was bequeathed less than `patience` ago.
    pub(super) fn awaits_heir(&self, victims: &[Holding], patience: Duration) -> bool {
        let mut held = victims.iter().filter_map(|victim| self.pages.get(&victim.page));
        self.last_bequest.is_some_and(|made| made.elapsed() < patience)
            && held.any(|held| held.bequeathed.is_some() && !held.duplicate)
    }

    /// Drops a victim, unless it has been granted anew.
    pub(super) fn evict(&mut self, manager: NodeId, victim: &Holding) {
        let held = self.pages.get(&victim.page);
        if held.is_some_and(|held| (held.manager, held.granted) == (manager, victim.position)) {
            self.remove(&victim.page);
        }
    }

    /// The pages that were dropped since the last call.
    pub(super) fn take_unreported(&mut self) -> Vec<(NodeId, Holding)> {
        std::mem::take(&mut self.unreported)
    }

    /// Gives up a page that is as it was when `tenancy` ended.
    pub(super) fn surrender(&mut self, id: &Item, tenancy: Tenancy) -> Option<Page> {
        let held =
            self.pages.get(id).filter(|held| held.bequeathed.as_deref() == Some(&tenancy))?;
        let page = held.page.clone();
        self.remove(id);
        Some(page)
    }

    /// Pages that have not been used since the last call are no longer hot. Bequeathed ones go.
    pub(super) fn begin_window(&mut self) {
        self.windows = [self.clock, self.windows[0]];
        if self.last_bequest.is_some() {
            let cold = self.windows[1];
            self.remove_where(|held| held.bequeathed.is_some() && held.used_at <= cold);
            self.last_bequest
                .take_if(|_| self.pages.values().all(|held| held.bequeathed.is_none()));
        }
    }

    fn bequeath(
        &mut self,
        range: &AddressRange,
        tenancy: Tenancy,
        concerns: impl Fn(&Held) -> bool,
    ) {
        let (tenancy, mut useless) = (Arc::new(tenancy), Vec::new());
        let pages = self.pages.iter_mut();
        for (id, held) in pages.filter(|(id, held)| concerns(held) && range.contains(&id.address)) {
            // One from an earlier bequest has missed the writes since.
            match held.bequeathed.is_none() && held.used_at > self.windows[1] {
                true => held.bequeathed = Some(tenancy.clone()),
                false => useless.push(id.clone()),
            }
        }
        useless.iter().for_each(|id| self.remove(id));
        self.last_bequest = Some(Instant::now());
    }

    fn target_bytes(&self) -> usize {
        keepable_bytes(self.capacity_bytes)
    }

    fn pop_coldest(&mut self) -> Option<&Held> {
        let [last_copy, duplicate] = [0, 1].map(|queue| self.age_of_coldest(queue));
        let queue = usize::from(duplicate.map(|age| age * DUPLICATE_AGING) >= last_copy);
        let (_, id) = self.queues[queue].pop_first()?;
        self.pages.get(&id)
    }

    /// Moves pages that were used since they were queued out of a queue's front.
    fn age_of_coldest(&mut self, queue: usize) -> Option<u64> {
        loop {
            let front = self.queues[queue].first_entry()?;
            let held = self.pages.get_mut(front.get())?;
            if held.used_at == held.queued_at {
                return Some(self.clock - held.used_at);
            }
            held.queued_at = held.used_at;
            let id = front.remove();
            self.queues[queue].insert(held.used_at, id);
        }
    }

    /// Changes a page, and drops it if `edit` returns false.
    fn edit(&mut self, id: &Item, edit: impl FnOnce(&mut Page) -> bool) {
        let Some(held) = self.pages.get_mut(id) else { return };
        self.page_bytes -= held.cost_bytes();
        let keep = edit(&mut held.page);
        self.page_bytes += held.cost_bytes();
        if !keep {
            self.remove(id);
        }
    }

    fn remove_where(&mut self, doomed: impl Fn(&Held) -> bool) {
        let doomed = self.pages.iter().filter(|(_, held)| doomed(held)).map(|(id, _)| id.clone());
        for id in doomed.collect::<Vec<_>>() {
            self.remove(&id);
        }
    }

    fn remove(&mut self, id: &Item) {
        if let Some(held) = self.pages.remove(id) {
            self.page_bytes -= held.cost_bytes();
            self.queues[usize::from(held.duplicate)].remove(&held.queued_at);
            if held.bequeathed.is_none() {
                self.record_drop(&held);
            }
        }
    }

    fn record_drop(&mut self, held: &Held) {
        let Some(subscription) = self.subscriptions.get_mut(&held.manager) else { return };
        // Once the manager hears of this, it sends no more notices for the page. An earlier grant
        // of it that is still on its way must then be refused.
        subscription.remember(held.granted, Notice::Recall(held.page.id.clone()));
        if self.unreported.len() < MAX_UNREPORTED {
            self.unreported.push(held.report());
        }
    }
}

#[cfg(test)]
mod tests;
