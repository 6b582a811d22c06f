//! The pages of directories and the chunks that a holder has, in order of address.

use std::collections::BTreeMap;

use atoll_placement::AddressRange;

use super::held::{Fate, Held, Label};
use super::queue::Ticket;
use super::usage::{Tally, Usage};
use crate::page::{Item, Page};

/// What a page costs beside its own bytes: its slots in two trees, and the allocator's headers.
pub const PAGE_OVERHEAD_BYTES: usize = 560;

#[derive(Default)]
pub(super) struct Tree {
    pages: BTreeMap<Item, (Held, Ticket)>,
    ids: BTreeMap<Ticket, Item>,
    tickets_issued: u64,
    pub(super) tally: Tally,
}

impl Tree {
    pub(super) fn get(&self, id: &Item) -> Option<&Held> {
        self.pages.get(id).map(|(held, _)| held)
    }

    pub(super) fn ticket(&self, id: &Item) -> Option<Ticket> {
        self.pages.get(id).map(|(_, ticket)| *ticket)
    }

    pub(super) fn by_ticket(&self, ticket: Ticket) -> Option<&Held> {
        self.get(self.ids.get(&ticket)?)
    }

    /// The only page that may cover an item.
    pub(super) fn at(&self, item: &Item) -> Option<&Held> {
        self.pages.range(..=item).next_back().map(|(_, (held, _))| held)
    }

    /// Like [`Self::at`], for a caller that notes a use in the label.
    pub(super) fn for_use_at(&mut self, item: &Item) -> Option<(&Page, &mut Label)> {
        let (_, (held, _)) = self.pages.range_mut(..=item).next_back()?;
        Some((&held.page, &mut held.label))
    }

    /// There must be no page with its id.
    pub(super) fn insert(&mut self, held: Held) -> Ticket {
        self.tickets_issued += 1;
        let ticket = Ticket::of_tree(self.tickets_issued);
        self.tally.add(&held.label.usage, cost_bytes(&held.page));
        self.ids.insert(ticket, held.page.id.clone());
        self.pages.insert(held.page.id.clone(), (held, ticket));
        ticket
    }

    pub(super) fn edit<T>(&mut self, id: &Item, edit: impl FnOnce(&mut Held) -> T) -> Option<T> {
        let (held, _) = self.pages.get_mut(id)?;
        self.tally.subtract(&held.label.usage, cost_bytes(&held.page));
        let result = edit(held);
        self.tally.add(&held.label.usage, cost_bytes(&held.page));
        Some(result)
    }

    pub(super) fn restate(&mut self, ticket: Ticket, change: impl FnOnce(&mut Usage)) {
        if let Some(id) = self.ids.get(&ticket).cloned() {
            self.edit(&id, |held| change(&mut held.label.usage));
        }
    }

    pub(super) fn remove(&mut self, id: &Item) -> Option<Label> {
        let (held, ticket) = self.pages.remove(id)?;
        self.tally.subtract(&held.label.usage, cost_bytes(&held.page));
        self.ids.remove(&ticket);
        Some(held.label)
    }

    /// Decides on each page in a range, and shows `dropped` those that go.
    pub(super) fn sift(
        &mut self,
        range: &AddressRange,
        mut fate: impl FnMut(&Label) -> Fate,
        mut dropped: impl FnMut(Item, Label),
    ) {
        let mut doomed = Vec::new();
        for (id, (held, _)) in self.pages.iter_mut().filter(|(id, _)| range.contains(&id.address)) {
            match fate(&held.label) {
                Fate::Keep => {}
                Fate::Bequeath(tenancy) => held.label.bequeathed = Some(tenancy),
                Fate::Drop => doomed.push(id.clone()),
            }
        }
        for id in doomed {
            if let Some(label) = self.remove(&id) {
                dropped(id, label);
            }
        }
    }
}

pub(super) fn cost_bytes(page: &Page) -> usize {
    page.heap_bytes() + PAGE_OVERHEAD_BYTES
}
