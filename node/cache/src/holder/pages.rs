//! A holder's two stores as one.

use atoll_placement::AddressRange;

use super::flats::{Flats, flat_cost_bytes};
use super::held::{Fate, Held, Label};
use super::queue::Ticket;
use super::tree::{self, Tree};
use super::usage::{Amount, Tally, Usage};
use crate::page::{Item, Page};
use crate::standing::Tier;

pub(super) struct Pages {
    pub(super) tree: Tree,
    pub(super) flats: Flats,
}

impl Pages {
    pub(super) fn all(&self) -> Amount {
        self.sum(|tally| tally.all)
    }

    pub(super) fn waiting_in(&self, tier: Tier) -> Amount {
        self.sum(|tally| tally.of(tier))
    }

    pub(super) fn get(&self, id: &Item) -> Option<Held> {
        if id.is_flat() { self.flats.get(&id.address) } else { self.tree.get(id).cloned() }
    }

    pub(super) fn label(&self, id: &Item) -> Option<Label> {
        if id.is_flat() { self.flats.label(&id.address) } else { Some(self.tree.get(id)?.label) }
    }

    pub(super) fn ticket(&self, id: &Item) -> Option<Ticket> {
        match id.is_flat() {
            true => Some(Ticket::of_flat(id.address.hash, self.label(id)?.granted)),
            false => self.tree.ticket(id),
        }
    }

    /// The usage of a ticket's page, if that waits in this tier.
    pub(super) fn usage(&self, ticket: Ticket, tier: Tier) -> Option<Usage> {
        let usage = match ticket.flat_hash() {
            Some(_) => self.flats.usage(ticket),
            None => self.tree.by_ticket(ticket).map(|held| held.label.usage),
        };
        usage.filter(|usage| usage.waits_in(tier))
    }

    /// The id, the label and the cost of a ticket's page.
    pub(super) fn describe(&self, ticket: Ticket) -> Option<(Item, Label, usize)> {
        if ticket.flat_hash().is_some() {
            return self.flats.describe(ticket);
        }
        let Held { page, label } = self.tree.by_ticket(ticket)?;
        Some((page.id.clone(), *label, tree::cost_bytes(page)))
    }

    pub(super) fn restate(&mut self, ticket: Ticket, change: impl FnOnce(&mut Usage)) {
        match ticket.flat_hash() {
            Some(_) => self.flats.restate(ticket, change),
            None => self.tree.restate(ticket, change),
        }
    }

    pub(super) fn remove(&mut self, id: &Item) -> Option<Label> {
        if id.is_flat() { self.flats.remove(&id.address) } else { self.tree.remove(id) }
    }

    /// Decides on each page in a range, and shows `dropped` those that go.
    pub(super) fn sift(
        &mut self,
        range: &AddressRange,
        mut fate: impl FnMut(&Label) -> Fate,
        mut dropped: impl FnMut(Item, Label),
    ) {
        self.tree.sift(range, &mut fate, &mut dropped);
        self.flats.sift(range, fate, dropped);
    }

    fn sum(&self, part: impl Fn(&Tally) -> Amount) -> Amount {
        let (tree, flats) = (part(&self.tree.tally), part(&self.flats.tally));
        Amount { pages: tree.pages + flats.pages, bytes: tree.bytes + flats.bytes }
    }
}

/// What a page takes of a cache. For a flat key it is a few bytes too many.
pub fn page_cost_bytes(page: &Page) -> usize {
    if page.id.is_flat() { flat_cost_bytes(page.data.len()) } else { tree::cost_bytes(page) }
}
