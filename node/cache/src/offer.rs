//! What a holder could give up for a page that is forwarded to it.

use std::time::Duration;

use crate::standing::Tier;

/// A holder's room for forwarded pages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// What it can take without evicting.
    pub free_bytes: usize,
    /// How far its pages on trial are over their share.
    pub surplus_bytes: usize,
    /// A sample of what it holds. There is none while it has much room.
    pub lots: Vec<Lot>,
}

/// One sampled page, which stands for so many bytes of its tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lot {
    /// How much of the tier it stands for.
    pub bytes: usize,
    /// The tier of the page.
    pub tier: Tier,
    /// The time since the page's last use.
    pub idle: Duration,
}

impl Offer {
    pub(crate) fn bytes_where(&self, counts: impl Fn(&Lot) -> bool) -> usize {
        self.lots.iter().filter(|lot| counts(lot)).map(|lot| lot.bytes).sum()
    }

    /// Takes a forwarded page into account until the holder's next offer.
    pub fn spend(&mut self, bytes: usize) {
        let lacking = bytes.saturating_sub(self.free_bytes);
        self.free_bytes = self.free_bytes.saturating_sub(bytes);
        self.surplus_bytes = self.surplus_bytes.saturating_sub(lacking);
        let left = self.lots.iter_mut().filter(|lot| lot.bytes > 0);
        if let Some(first) = left.max_by_key(|lot| (lot.tier == Tier::Duplicate, lot.idle)) {
            first.bytes = first.bytes.saturating_sub(lacking);
        }
    }
}
