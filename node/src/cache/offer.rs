//! What a holder could give up for a page that is forwarded to it.

use std::time::Duration;

use super::Tier;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) free_bytes: usize,
    /// How far its pages on trial are over their share.
    pub(crate) surplus_bytes: usize,
    /// A sample of what it holds. There is none while it has much room.
    pub(crate) lots: Vec<Lot>,
}

/// One sampled page, which stands for so many bytes of its tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lot {
    pub(crate) bytes: usize,
    pub(crate) tier: Tier,
    pub(crate) idle: Duration,
}

impl Offer {
    pub(super) fn bytes_where(&self, counts: impl Fn(&Lot) -> bool) -> usize {
        self.lots.iter().filter(|lot| counts(lot)).map(|lot| lot.bytes).sum()
    }

    /// Takes a forwarded page into account until the holder's next offer.
    pub(super) fn spend(&mut self, bytes: usize) {
        let lacking = bytes.saturating_sub(self.free_bytes);
        self.free_bytes = self.free_bytes.saturating_sub(bytes);
        self.surplus_bytes = self.surplus_bytes.saturating_sub(lacking);
        let left = self.lots.iter_mut().filter(|lot| lot.bytes > 0);
        if let Some(first) = left.max_by_key(|lot| (lot.tier == Tier::Duplicate, lot.idle)) {
            first.bytes = first.bytes.saturating_sub(lacking);
        }
    }
}
