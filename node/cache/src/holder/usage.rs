//! What a holder notes of each page's use, and the sums over its tiers.

use std::time::{Duration, Instant};

use crate::standing::{Standing, Tier};

const TICK_BITS: u32 = 14;
/// Reads this soon after a page's arrival belong to the one that brought it. A scan may ask for
/// a flat key's type and then its value, and goes through all objects of a page of the tree.
const FLAT_ECHO: Duration = Duration::from_millis(20);
const TREE_ECHO: Duration = Duration::from_millis(500);
/// A forwarded page may have been idle since long before its new holder started.
const FIRST_TICK: u64 = 1 << 40;

/// A time in ticks of 16 µs. It fits 48 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Moment(pub(super) u64);

#[derive(Clone, Copy)]
pub(super) struct Clock(pub(super) Instant);

impl Clock {
    #[inline]
    pub(super) fn at(self, now: Instant) -> Moment {
        Moment(FIRST_TICK + ticks(now - self.0))
    }
}

#[inline]
fn ticks(time: Duration) -> u64 {
    (time.as_nanos() >> TICK_BITS) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Usage {
    pub(super) tier: Tier,
    /// Whether the page has been chosen for eviction. It is then in no queue.
    pub(super) is_leaving: bool,
    pub(super) hops: u8,
    /// Reads by any node that it has not spent at the front of its queue.
    pub(super) credit: u8,
    /// Reads by this node that its manager has not heard of.
    pub(super) uses: u8,
    pub(super) used_at: Moment,
}

impl Usage {
    pub(super) fn new(Standing { tier, idle, hops }: Standing, now: Moment) -> Self {
        let used_at = Moment(now.0.saturating_sub(ticks(idle)));
        Self { tier, is_leaving: false, hops, credit: 0, uses: 0, used_at }
    }

    pub(super) fn standing(&self, now: Moment) -> Standing {
        Standing { tier: self.tier, idle: self.idle(now), hops: self.hops }
    }

    #[inline]
    pub(super) fn idle(&self, now: Moment) -> Duration {
        Duration::from_nanos(now.0.saturating_sub(self.used_at.0) << TICK_BITS)
    }

    pub(super) fn waits_in(&self, tier: Tier) -> bool {
        self.tier == tier && !self.is_leaving
    }

    /// Counts a read by any node.
    #[inline]
    pub(super) fn touch(&mut self, now: Moment, is_flat: bool) {
        let echo = if is_flat { FLAT_ECHO } else { TREE_ECHO };
        if self.credit > 0 || self.tier != Tier::Trial || self.idle(now) >= echo {
            (self.credit, self.used_at, self.hops) = (self.credit.saturating_add(1), now, 0);
        }
    }

    /// Counts a read by this node. Those of a page of the tree make one use for each echo.
    #[inline]
    pub(super) fn hit(&mut self, now: Moment, is_flat: bool) {
        let period = |at: Moment| at.0 / ticks(TREE_ECHO);
        let before = self.used_at;
        self.touch(now, is_flat);
        if is_flat || period(self.used_at) != period(before) {
            self.uses = self.uses.saturating_add(1);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) pages: usize,
    pub(super) bytes: usize,
}

/// How much there is in all, and how much waits in each tier.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) all: Amount,
    waiting: [Amount; Tier::ALL.len()],
}

impl Tally {
    pub(super) fn of(&self, tier: Tier) -> Amount {
        self.waiting[tier as usize]
    }

    pub(super) fn add(&mut self, usage: &Usage, bytes: usize) {
        self.change(usage, |old| Amount { pages: old.pages + 1, bytes: old.bytes + bytes });
    }

    pub(super) fn subtract(&mut self, usage: &Usage, bytes: usize) {
        self.change(usage, |old| Amount { pages: old.pages - 1, bytes: old.bytes - bytes });
    }

    fn change(&mut self, usage: &Usage, change: impl Fn(Amount) -> Amount) {
        self.all = change(self.all);
        if !usage.is_leaving {
            self.waiting[usage.tier as usize] = change(self.of(usage.tier));
        }
    }
}
