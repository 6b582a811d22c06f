//! The pages of directories and the chunks that a holder has, in order of address and of use.

use std::collections::BTreeMap;

use atoll_placement::AddressRange;

use super::held::{Fate, Held, Label};
use crate::cache::{Item, Page};

/// What a page costs beside its own bytes: its slots in two trees, and the allocator's headers.
pub(crate) const PAGE_OVERHEAD_BYTES: usize = 560;

struct Queued {
    held: Held,
    /// Its place in the eviction queue. A hit does not move it there; eviction catches up.
    queued_at: u64,
}

#[derive(Default)]
pub(super) struct Tree {
    pages: BTreeMap<Item, Queued>,
    /// Last copies, then duplicates, each with the least recently used first.
    queues: [BTreeMap<u64, Item>; 2],
    bytes: usize,
}

impl Tree {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn get(&self, id: &Item) -> Option<&Held> {
        self.pages.get(id).map(|queued| &queued.held)
    }

    /// The only page that may cover an item.
    pub(super) fn at(&self, item: &Item) -> Option<&Held> {
        self.pages.range(..=item).next_back().map(|(_, queued)| &queued.held)
    }

    /// The same, for noting a use. No two uses may have one time.
    pub(super) fn for_use_at(&mut self, item: &Item) -> Option<(&Page, &mut Label)> {
        let (_, Queued { held, .. }) = self.pages.range_mut(..=item).next_back()?;
        Some((&held.page, &mut held.label))
    }

    /// There must be no page with its id.
    pub(super) fn insert(&mut self, held: Held) {
        let (id, queued_at) = (held.page.id.clone(), held.label.used_at);
        self.bytes += cost_bytes(&held.page);
        self.queues[usize::from(held.label.duplicate)].insert(queued_at, id.clone());
        self.pages.insert(id, Queued { held, queued_at });
    }

    pub(super) fn edit<T>(&mut self, id: &Item, edit: impl FnOnce(&mut Page) -> T) -> Option<T> {
        let page = &mut self.pages.get_mut(id)?.held.page;
        self.bytes -= cost_bytes(page);
        let result = edit(page);
        self.bytes += cost_bytes(page);
        Some(result)
    }

    pub(super) fn remove(&mut self, id: &Item) -> Option<Held> {
        let Queued { held, queued_at } = self.pages.remove(id)?;
        self.bytes -= cost_bytes(&held.page);
        self.queues[usize::from(held.label.duplicate)].remove(&queued_at);
        Some(held)
    }

    /// Decides on each page in a range. Returns those that it has dropped.
    pub(super) fn sift(
        &mut self,
        range: &AddressRange,
        mut fate: impl FnMut(&Label) -> Fate,
    ) -> Vec<Held> {
        let mut doomed = Vec::new();
        for (id, queued) in self.pages.iter_mut().filter(|(id, _)| range.contains(&id.address)) {
            match fate(&queued.held.label) {
                Fate::Keep => {}
                Fate::Bequeath(tenancy) => queued.held.label.bequeathed = Some(tenancy),
                Fate::Drop => doomed.push(id.clone()),
            }
        }
        doomed.iter().filter_map(|id| self.remove(id)).collect()
    }

    /// How cold the page is that should leave next, and its queue.
    pub(super) fn coldest(&mut self, clock: u64) -> Option<(u64, usize)> {
        (0..2).filter_map(|queue| Some((self.front(queue)?.coldness(clock), queue))).max()
    }

    /// Takes the first page out of a queue. It stays until it is removed.
    pub(super) fn pop(&mut self, queue: usize) -> Option<&Held> {
        let (_, id) = self.queues[queue].pop_first()?;
        self.get(&id)
    }

    /// Moves pages that were used since they were queued out of a queue's front.
    fn front(&mut self, queue: usize) -> Option<Label> {
        loop {
            let front = self.queues[queue].first_entry()?;
            let Queued { held, queued_at } = self.pages.get_mut(front.get())?;
            if held.label.used_at == *queued_at {
                return Some(held.label);
            }
            *queued_at = held.label.used_at;
            let id = front.remove();
            self.queues[queue].insert(*queued_at, id);
        }
    }
}

pub(super) fn cost_bytes(page: &Page) -> usize {
    page.heap_bytes() + PAGE_OVERHEAD_BYTES
}
