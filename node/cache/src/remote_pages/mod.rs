//! The pages that a member of a remote group holds, and the notices that keep them current.
//!
//! Each page has a hole for every write whose notice the member has applied. A page or an update
//! that arrives late is brought to that state from the latest notices, or refused.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use atoll_placement::{Address, NodeId, Table, Tenancy};

use crate::feeds::{FeedNotice, FeedRenewal};
use crate::holder::PAGE_OVERHEAD_BYTES;
use crate::messages::{Body, Parcel, Position, Stamp, Update};
use crate::page::{Content, Extent, Item, Page};

/// How much of each owner's notices is remembered for what is still on its way.
const HISTORY_BYTES: usize = 256 << 10;
/// A page is kept with many holes, since a member's update may fill them all.
const MAX_HOLES: usize = 512;

struct Held {
    page: Page,
    tenancy: Tenancy,
    used_at: u64,
}

impl Held {
    fn cost_bytes(&self) -> usize {
        self.page.heap_bytes() + PAGE_OVERHEAD_BYTES
    }
}

/// What has been heard from one owner.
#[derive(Default)]
struct Feed {
    applied: Position,
    /// The notices that end at `applied`.
    history: VecDeque<FeedNotice>,
    history_bytes: usize,
    lease_end: Option<Instant>,
    /// Every write that had begun by then has been applied.
    as_of: Option<Instant>,
}

impl Feed {
    fn has_lease(&self, now: Instant) -> bool {
        self.lease_end.is_some_and(|end| now < end)
    }

    /// The notices after a stamp, if they are all known and each names one key.
    fn since(&self, stamp: &Stamp) -> Option<impl Iterator<Item = &Address>> {
        let count =
            self.applied.0.checked_sub(stamp.since.0).filter(|_| stamp.through <= self.applied)?;
        let notices = self.history.range(self.history.len().checked_sub(count.try_into().ok()?)?..);
        let has_ended = notices.clone().any(|notice| {
            matches!(notice, FeedNotice::Below(_)) || *notice == FeedNotice::Ended(stamp.tenancy)
        });
        (!has_ended).then(|| {
            notices.filter_map(|notice| match notice {
                FeedNotice::Changed(address) => Some(address),
                FeedNotice::Ended(_) | FeedNotice::Below(_) => None,
            })
        })
    }
}

/// What a member's own pages say to a read.
#[derive(Debug, PartialEq)]
pub enum Lookup {
    /// A page knows the item, and may answer.
    Hit(Content),
    /// A page knows it, but may be older than the reader allows.
    Behind,
    /// No page under a lease knows it.
    Miss,
}

/// The pages of one member of a remote group. The least recently used leaves first.
#[derive(Default)]
pub struct RemotePages {
    capacity_bytes: usize,
    used_bytes: usize,
    /// No two overlap, and each is of a tenancy in `table`.
    pages: BTreeMap<Item, Held>,
    /// The least recently used first.
    order: BTreeMap<u64, Item>,
    clock: u64,
    feeds: HashMap<NodeId, Feed>,
    /// The newest ownership table that the member has.
    pub table: Arc<Table>,
    /// How many pages it has evicted. Whoever reports that takes the count.
    pub evictions: u64,
}

impl RemotePages {
    /// An empty cache with no leases.
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, ..Self::default() }
    }

    /// The memory of its pages.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// Takes a newer ownership table, and drops the pages of the tenancies that have ended.
    pub fn set_table(&mut self, table: Arc<Table>) {
        let tenancies = |table: &Table| Vec::from_iter(table.buckets.iter().map(|b| b.tenancy()));
        if tenancies(&table) != tenancies(&self.table) {
            self.remove_where(|held| {
                table.bucket_at(&held.page.id.address).tenancy() != Some(held.tenancy)
            });
        }
        self.feeds.retain(|owner, _| table.member(*owner).is_some());
        self.table = table;
    }

    /// Drops every page and lease for good.
    pub fn resign(&mut self) {
        self.capacity_bytes = 0;
        self.remove_where(|_| true);
    }

    /// The position of the last notice of an owner's that it has applied.
    pub fn applied(&self, owner: NodeId) -> Position {
        self.feeds.get(&owner).map(|feed| feed.applied).unwrap_or_default()
    }

    /// Whether the pages of an owner may answer.
    pub fn has_lease_from(&self, owner: NodeId, now: Instant) -> bool {
        self.feeds.get(&owner).is_some_and(|feed| feed.has_lease(now))
    }

    /// Applies an owner's reply to a call that was sent at `asked`. The lease that the reply grants
    /// may be used until `lease_end`.
    pub fn renew(
        &mut self,
        owner: NodeId,
        asked: Instant,
        lease_end: Instant,
        renewal: FeedRenewal,
    ) {
        let mut feed = self.feeds.remove(&owner).unwrap_or_default();
        if feed.applied.0 + renewal.notices.len() as u64 != renewal.through.0 {
            self.remove_where(|held| held.tenancy.node == owner);
            feed = Feed::default();
        }
        for notice in renewal.notices {
            match &notice {
                FeedNotice::Changed(address) => self.edit(address, |held| {
                    held.page.forget(&address.key);
                    held.page.holes.len() <= MAX_HOLES
                }),
                FeedNotice::Ended(tenancy) => self.remove_where(|held| held.tenancy == *tenancy),
                FeedNotice::Below(path) => {
                    self.remove_where(|held| held.page.id.address.key.starts_with(path));
                }
            }
            feed.history_bytes += notice.weight_bytes();
            feed.history.push_back(notice);
        }
        while feed.history_bytes > HISTORY_BYTES
            && let Some(notice) = feed.history.pop_front()
        {
            feed.history_bytes -= notice.weight_bytes();
        }
        (feed.applied, feed.as_of) = (renewal.through, Some(asked));
        feed.lease_end = feed.lease_end.max(Some(lease_end));
        self.feeds.insert(owner, feed);
    }

    /// Answers from a page that is under a lease, and has all writes from before `floor`.
    pub fn read(&mut self, item: &Item, floor: Option<Instant>, now: Instant) -> Lookup {
        let Some((id, held)) = self.pages.range_mut(..=item).next_back() else {
            return Lookup::Miss;
        };
        let feed = self.feeds.get(&held.tenancy.node).filter(|feed| feed.has_lease(now));
        let Some((content, feed)) = held.page.get(item).zip(feed) else { return Lookup::Miss };
        if feed.as_of < floor {
            return Lookup::Behind;
        }
        self.clock += 1;
        self.order.remove(&std::mem::replace(&mut held.used_at, self.clock));
        self.order.insert(self.clock, id.clone());
        Lookup::Hit(content)
    }

    /// The page that knows an item. Whoever gets it judges by their own lease whether it may
    /// answer.
    pub fn lend(&self, item: &Item, now: Instant) -> Option<Parcel> {
        let (_, Held { page, tenancy, .. }) = self.pages.range(..=item).next_back()?;
        let applied = self.feeds.get(&tenancy.node).filter(|feed| feed.has_lease(now))?.applied;
        let stamp = Stamp { tenancy: *tenancy, since: applied, through: applied };
        page.get(item).map(|_| Parcel { stamp, body: Body::Page(page.clone()) })
    }

    /// Whether the table has the stamp's tenancy, so that no page is of an earlier one.
    pub fn knows(&self, stamp: &Stamp) -> bool {
        self.table.bucket(stamp.tenancy.bucket).is_some_and(|b| b.tenancy() == Some(stamp.tenancy))
    }

    /// Whether no page can show anything older than what has this stamp.
    pub fn has_reached(&self, stamp: &Stamp) -> bool {
        self.knows(stamp) && self.applied(stamp.tenancy.node) >= stamp.through
    }

    /// Keeps a page, if it can be made current.
    pub fn admit(&mut self, stamp: &Stamp, mut page: Page) {
        let Some(changed) = self.changed_since(stamp) else { return };
        let hash = page.id.address.hash;
        changed
            .filter(|address| address.hash == hash)
            .for_each(|address| page.forget(&address.key));
        let before =
            self.pages.range(..&page.id).next_back().filter(|(_, held)| held.page.covers(&page.id));
        let within = self.pages.range(&page.id..).take_while(|(id, _)| page.covers(id));
        for id in Vec::from_iter(before.into_iter().chain(within).map(|(id, _)| id.clone())) {
            self.remove(&id);
        }
        self.clock += 1;
        let held = Held { page, tenancy: stamp.tenancy, used_at: self.clock };
        self.used_bytes += held.cost_bytes();
        self.order.insert(self.clock, held.page.id.clone());
        self.pages.insert(held.page.id.clone(), held);
        self.evict();
    }

    /// Fills a key's hole, unless another write has followed. `is_own` also keeps a flat key anew.
    pub fn update(&mut self, Update { address, stamp, content }: &Update, is_own: bool) {
        let is_last =
            self.changed_since(stamp).is_some_and(|mut changed| changed.all(|a| a != address));
        let Some(content) = content.clone().filter(|_| is_last) else { return };
        if is_own && address.is_flat() {
            let object = content.map(|record| (address.key.clone(), record));
            return self.admit(
                stamp,
                Page::of_objects(Item::object(address.clone()), Extent::One, object.as_slice()),
            );
        }
        self.edit(address, |held| held.page.fill(&address.key, content));
    }

    fn changed_since(&self, stamp: &Stamp) -> Option<impl Iterator<Item = &Address>> {
        self.feeds.get(&stamp.tenancy.node).filter(|_| self.knows(stamp))?.since(stamp)
    }

    /// Changes the page that covers an address, and drops it if `edit` returns false.
    fn edit(&mut self, address: &Address, edit: impl FnOnce(&mut Held) -> bool) {
        let item = Item::object(address.clone());
        let found = self.pages.range_mut(..=&item).next_back();
        let Some((id, held)) = found.filter(|(_, held)| held.page.covers(&item)) else { return };
        self.used_bytes -= held.cost_bytes();
        let doomed = (!edit(held)).then(|| id.clone());
        self.used_bytes += held.cost_bytes();
        doomed.inspect(|id| self.remove(id));
        self.evict();
    }

    fn evict(&mut self) {
        while self.used_bytes > self.capacity_bytes
            && let Some((_, coldest)) = self.order.pop_first()
        {
            self.remove(&coldest);
            self.evictions += 1;
        }
    }

    fn remove_where(&mut self, doomed: impl Fn(&Held) -> bool) {
        for (_, held) in self.pages.extract_if(.., |_, held| doomed(held)) {
            self.used_bytes -= held.cost_bytes();
            self.order.remove(&held.used_at);
        }
    }

    fn remove(&mut self, id: &Item) {
        if let Some(held) = self.pages.remove(id) {
            self.used_bytes -= held.cost_bytes();
            self.order.remove(&held.used_at);
        }
    }
}

#[cfg(test)]
mod tests;
