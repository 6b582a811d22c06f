//! A page that a holder has, and what it knows of it.

use atoll_placement::{NodeId, Tenancy};

use super::usage::Usage;
use crate::messages::{Holding, Position};
use crate::page::{Item, Page};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub(super) manager: NodeId,
    pub(super) granted: Position,
    pub(super) usage: Usage,
    /// Set once it waits for its next manager, and answers nothing.
    pub(super) bequeathed: Option<Tenancy>,
}

impl Label {
    pub(super) fn report(&self, page: Item) -> Holding {
        Holding { page, position: self.granted, uses: self.usage.uses.into() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Held {
    pub(super) page: Page,
    pub(super) label: Label,
}

/// What becomes of a page when many are looked through.
pub(super) enum Fate {
    Keep,
    Bequeath(Tenancy),
    Drop,
}
