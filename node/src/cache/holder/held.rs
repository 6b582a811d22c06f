//! A page that a holder has, and what it knows of it.

use atoll_placement::{NodeId, Tenancy};

use crate::cache::{Holding, Page, Position};

/// A duplicate leaves before a last copy, unless it was used this many times more recently.
const DUPLICATE_AGING: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub(super) manager: NodeId,
    pub(super) granted: Position,
    pub(super) duplicate: bool,
    pub(super) uses: u8,
    pub(super) used_at: u64,
    /// Set once it waits for its next manager, and answers nothing.
    pub(super) bequeathed: Option<Tenancy>,
}

impl Label {
    /// The higher, the sooner it should leave.
    pub(super) fn coldness(&self, clock: u64) -> u64 {
        clock.saturating_sub(self.used_at) * if self.duplicate { DUPLICATE_AGING } else { 1 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Held {
    pub(super) page: Page,
    pub(super) label: Label,
}

impl Held {
    pub(super) fn report(&self) -> (NodeId, Holding) {
        let Label { manager, granted, uses, .. } = self.label;
        (manager, Holding { page: self.page.id.clone(), position: granted, uses: uses.into() })
    }
}

/// What becomes of a page when many are looked through.
pub(super) enum Fate {
    Keep,
    Bequeath(Tenancy),
    Drop,
}
