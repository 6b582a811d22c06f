//! How much of a cache is in use, as opposed to merely full.

/// The bytes of last copies that were used in the current window, and in the one before.
#[derive(Default)]
pub(super) struct Activity {
    /// What the holder's clock showed when the window began.
    began_at: u64,
    current_bytes: usize,
    previous_bytes: usize,
}

impl Activity {
    /// Whether a page counts in this window. The pool can drop a duplicate at no loss.
    pub(super) fn covers(&self, held: &super::Held) -> bool {
        !held.duplicate && held.used_at > self.began_at
    }

    pub(super) fn add(&mut self, held: &super::Held) {
        if self.covers(held) {
            self.current_bytes += held.cost_bytes();
        }
    }

    pub(super) fn subtract(&mut self, held: &super::Held) {
        if self.covers(held) {
            self.current_bytes -= held.cost_bytes();
        }
    }

    pub(super) fn begin_window(&mut self, clock: u64) {
        *self = Self { began_at: clock, current_bytes: 0, previous_bytes: self.current_bytes };
    }

    pub(super) fn bytes(&self) -> usize {
        self.current_bytes.max(self.previous_bytes)
    }
}
