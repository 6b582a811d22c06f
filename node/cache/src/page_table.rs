//! The page table: a manager's record of how far each of its pages reaches, who holds it, and who
//! uses it often.
//!
//! Pages never overlap. The table may list a holder that has dropped a page, but never omits one
//! that could still answer from it. The exception is a flat key that only the manager itself holds:
//! an entry would cost more than the key, so the manager asks its own holder.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use atoll_placement::{NodeId, Tenancy};
use bytes::Bytes;

use crate::intention::Intentions;
use crate::messages::{Holding, Position};
use crate::page::{Extent, Item};
use crate::standing::Tier;

/// What an entry costs beside its key, with one holder and its intention set.
pub const ENTRY_BYTES: usize = 400;

/// One holder's copy of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageCopy {
    /// The holder.
    pub node: NodeId,
    /// The position of its grant.
    pub granted: Position,
    /// The holder is about to drop it.
    pub leaving: bool,
    /// Another node had the primary when it was granted.
    pub duplicate: bool,
}

/// What a manager knows of one page.
pub struct PageEntry {
    /// How far the page reaches.
    pub extent: Extent,
    /// At most one for each node.
    pub copies: Vec<PageCopy>,
    /// Being recalled, so it is granted to nobody.
    pub retired: bool,
    /// Kept without copies, since one is on its way.
    pub loading: bool,
    /// Kept without copies, since one can be claimed.
    pub unclaimed: Option<Box<Unclaimed>>,
    /// The nodes that read the page most.
    pub intentions: Intentions,
    /// Whether the page is worth an entry: any but a small flat key.
    pub is_large: bool,
}

impl PageEntry {
    fn is_used(&self, id: &Item, manager: NodeId) -> bool {
        let is_implied = |copy: &PageCopy| copy.node == manager && !copy.leaving && id.is_flat();
        // Closing it would forget who else reads the page.
        let is_shared = self.is_large && self.intentions.know_other_than(manager);
        self.loading
            || self.unclaimed.is_some()
            || !self.copies.iter().all(is_implied)
            || (is_shared && !self.copies.is_empty())
    }

    fn cost_bytes(&self, id: &Item) -> usize {
        let more_copies = self.copies.len().saturating_sub(1);
        ENTRY_BYTES + id.address.key.len() + more_copies * size_of::<PageCopy>()
    }

    /// Whether a node is listed as a holder.
    #[inline]
    pub fn is_held_by(&self, node: NodeId) -> bool {
        self.copies.iter().any(|copy| copy.node == node)
    }

    /// Whether any holder is not about to drop the page.
    pub fn has_staying_copy(&self) -> bool {
        self.copies.iter().any(|copy| !copy.leaving)
    }

    /// The copy that is not a duplicate, unless that is leaving.
    pub fn primary(&mut self) -> Option<&mut PageCopy> {
        self.copies.iter_mut().find(|copy| !copy.leaving && !copy.duplicate)
    }
}

/// The pages of one manager, in order of address.
pub struct PageTable {
    manager: NodeId,
    entries: BTreeMap<Item, PageEntry>,
    bytes: usize,
    /// Where the last search for entries to give up ended.
    hand: Option<Item>,
}

impl PageTable {
    /// An empty table.
    pub fn new(manager: NodeId) -> Self {
        Self { manager, entries: BTreeMap::new(), bytes: 0, hand: None }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// How many pages have an entry.
    pub fn page_count(&self) -> usize {
        self.entries.len()
    }

    /// The entry of the page with this id.
    pub fn get_mut(&mut self, page: &Item) -> Option<&mut PageEntry> {
        self.entries.get_mut(page)
    }

    /// The page that covers an item.
    #[inline]
    pub fn page_at(&self, item: &Item) -> Option<(&Item, &PageEntry)> {
        self.entries.range(..=item).next_back().filter(|(id, entry)| entry.extent.covers(id, item))
    }

    /// Adds a page that starts at an item which no page covers, and reaches as far as it can.
    /// `own` is the grant of a copy that the manager has without an entry.
    pub fn open(&mut self, id: &Item, own: Option<Position>) {
        let next = self.entries.range(id..).next().filter(|(next, _)| next.chunk.is_none());
        let extent = Extent::before(id, next.map(|(next, _)| &next.address));
        let entry = PageEntry {
            extent,
            copies: Vec::from_iter(own.map(|granted| PageCopy {
                node: self.manager,
                granted,
                leaving: false,
                duplicate: false,
            })),
            retired: false,
            loading: false,
            unclaimed: None,
            intentions: Intentions::default(),
            is_large: false,
        };
        self.bytes += entry.cost_bytes(id);
        self.entries.insert(id.clone(), entry);
    }

    /// Adds a page of a former manager's. Returns false if another is in its way.
    pub fn inherit(&mut self, id: &Item, extent: &Extent, unclaimed: Unclaimed) -> bool {
        let next = self.entries.range(id..).next();
        if self.page_at(id).is_some() || next.is_some_and(|(next, _)| extent.covers(id, next)) {
            return false;
        }
        self.open(id, None);
        if let Some(entry) = self.entries.get_mut(id) {
            (entry.extent, entry.unclaimed) = (extent.clone(), Some(unclaimed.into()));
        }
        true
    }

    /// Notes a write for the page that covers it, if that has yet to be claimed.
    #[inline]
    pub fn note_write(&mut self, item: &Item) {
        if let Some((id, entry)) = self.entries.range_mut(..=item).next_back()
            && let Some(unclaimed) =
                entry.unclaimed.as_mut().filter(|_| entry.extent.covers(id, item))
        {
            unclaimed.written.insert(item.address.key.clone());
        }
    }

    /// Lists a holder of a page that has an entry, in place of any earlier grant to it.
    pub fn add_copy(&mut self, page: &Item, node: NodeId, granted: Position, tier: Tier) {
        self.change_copies(page, |copies| {
            copies.retain(|copy| copy.node != node);
            copies.reserve_exact(1);
            let duplicate = tier == Tier::Duplicate;
            copies.push(PageCopy { node, granted, leaving: false, duplicate });
        });
    }

    /// Takes back a node's word that its copy is leaving.
    pub fn make_primary(&mut self, page: &Item, node: NodeId) {
        self.change_copies(page, |copies| {
            let own = copies.iter_mut().filter(|copy| copy.node == node);
            own.for_each(|copy| (copy.leaving, copy.duplicate) = (false, false));
        });
        self.close_if_unused(page);
    }

    /// Marks a copy as about to be dropped. Returns whether it is the pool's last.
    pub fn mark_leaving(&mut self, node: NodeId, holding: &Holding) -> bool {
        let Some(entry) = self.entries.get_mut(&holding.page) else { return false };
        let copy =
            entry.copies.iter_mut().find(|c| (c.node, c.granted) == (node, holding.position));
        copy.map(|copy| copy.leaving = true).is_some() && !entry.has_staying_copy()
    }

    /// Unlists a copy that can answer no more. A later grant to the same node stays listed.
    pub fn remove_copy(&mut self, page: &Item, node: NodeId, granted: Position) {
        self.change_copies(page, |all| all.retain(|c| (c.node, c.granted) != (node, granted)));
        self.close_if_unused(page);
    }

    /// Removes a page's entry if nothing needs that any more.
    pub fn close_if_unused(&mut self, page: &Item) {
        if self.entries.get(page).is_some_and(|entry| !entry.is_used(page, self.manager)) {
            self.bytes -= self.entries.remove(page).map_or(0, |entry| entry.cost_bytes(page));
        }
    }

    /// Unlists all copies of a node that has gone.
    pub fn remove_holder(&mut self, node: NodeId) {
        self.entries.retain(|id, entry| {
            self.bytes -= entry.cost_bytes(id);
            entry.copies.retain(|copy| copy.node != node);
            let used = entry.is_used(id, self.manager);
            self.bytes += if used { entry.cost_bytes(id) } else { 0 };
            used
        });
    }

    /// The ids of the pages that `is_wanted` accepts, in order.
    pub fn pages_where(&self, is_wanted: impl Fn(&Item) -> bool) -> Vec<Item> {
        self.entries.keys().filter(|id| is_wanted(id)).cloned().collect()
    }

    /// The next few pages in a sweep that goes round the page table. The order is that of the
    /// hashes, so the choice is as good as random.
    pub fn sweep(&mut self, count: usize) -> Vec<Item> {
        let from = self.hand.take().map_or(Bound::Unbounded, Bound::Excluded);
        let ahead = self.entries.range((from, Bound::Unbounded));
        let pages: Vec<_> = ahead.take(count).map(|(id, _)| id.clone()).collect();
        self.hand = pages.get(count - 1).cloned();
        pages
    }

    fn change_copies(&mut self, page: &Item, change: impl FnOnce(&mut Vec<PageCopy>)) {
        if let Some(entry) = self.entries.get_mut(page) {
            self.bytes -= entry.cost_bytes(page);
            change(&mut entry.copies);
            entry.copies.shrink_to_fit();
            self.bytes += entry.cost_bytes(page);
        }
    }

    /// Stops pages from being granted again, and returns their copies.
    pub fn retire(&mut self, pages: Vec<Item>) -> Vec<(Item, PageCopy)> {
        let mut copies = Vec::new();
        for page in pages {
            if let Some(entry) = self.get_mut(&page) {
                (entry.retired, entry.unclaimed) = (true, None);
                copies.extend(entry.copies.iter().map(|copy| (page.clone(), *copy)));
            }
            self.close_if_unused(&page);
        }
        copies
    }
}

/// A page that a former manager has bequeathed, and that this one has yet to claim from its holder.
pub struct Unclaimed {
    /// The node that keeps it meanwhile.
    pub holder: NodeId,
    /// The tenancy at whose end it was bequeathed.
    pub tenancy: Tenancy,
    /// The keys that have been written since.
    pub written: BTreeSet<Bytes>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::tests::item;

    const A: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);

    fn with_page(copies: &[(NodeId, u64)]) -> PageTable {
        let mut page_table = PageTable::new(A);
        page_table.open(&item("d/m"), None);
        for &(node, position) in copies {
            page_table.add_copy(&item("d/m"), node, Position(position), Tier::Trial);
        }
        page_table
    }

    #[test]
    fn a_new_page_ends_where_the_next_begins() {
        let mut page_table = with_page(&[(A, 1)]);
        page_table.open(&item("d/c"), None);
        let page_of = |key| page_table.page_at(&item(key)).map(|(id, _)| id.address.key.clone());
        assert_eq!(page_of("d/a"), None);
        assert_eq!(page_of("d/l").unwrap(), "d/c");
        assert_eq!(page_of("d/z").unwrap(), "d/m");
        assert_eq!(page_table.page_at(&item("d/c")).unwrap().1.extent, Extent::Until("d/m".into()));
    }

    #[test]
    fn a_late_report_of_a_drop_does_not_unlist_a_later_grant() {
        let mut page_table = with_page(&[(A, 1), (A, 2)]);
        page_table.remove_copy(&item("d/m"), A, Position(1));
        assert!(page_table.page_at(&item("d/m")).unwrap().1.is_held_by(A));
        page_table.remove_copy(&item("d/m"), A, Position(2));
        assert_eq!(page_table.bytes(), 0);
    }

    #[test]
    fn a_flat_key_has_an_entry_only_while_another_node_holds_it() {
        let mut page_table = PageTable::new(A);
        page_table.open(&item("k"), Some(Position(1)));
        page_table.add_copy(&item("k"), B, Position(2), Tier::Duplicate);
        page_table.close_if_unused(&item("k"));
        assert_ne!(page_table.bytes(), 0);
        page_table.remove_copy(&item("k"), B, Position(2));
        assert_eq!(page_table.bytes(), 0);
    }

    #[test]
    fn of_two_holders_that_evict_at_once_the_second_has_the_last_copy() {
        let mut page_table = with_page(&[(A, 1), (B, 2)]);
        let holding =
            |position| Holding { page: item("d/m"), position: Position(position), uses: 0 };
        assert!(!page_table.mark_leaving(A, &holding(1)));
        assert!(page_table.mark_leaving(B, &holding(2)));
    }

    #[test]
    fn every_copy_is_counted_until_it_goes() {
        let copies = Vec::from_iter((1..=100).map(|number| (NodeId(number), number)));
        let mut page_table = with_page(&copies);
        assert!(page_table.bytes() >= 100 * size_of::<PageCopy>());
        page_table.remove_holder(B);
        copies
            .iter()
            .for_each(|(node, at)| page_table.remove_copy(&item("d/m"), *node, Position(*at)));
        assert_eq!(page_table.bytes(), 0);
    }
}
