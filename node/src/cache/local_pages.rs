//! This node's own pages, behind their lock.

use atoll_cache::{Content, Holder, Item, LeaseView};
use atoll_placement::Address;
use atoll_runtime::lease::Lease;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::clock::now;

/// A node's pages, and the signal that wakes its evictor.
pub(super) struct LocalPages {
    pub(super) holder: Mutex<Holder>,
    pub(super) untidy: Notify,
}

impl LocalPages {
    /// Changes the holder, and wakes the evictor if that then has work.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Holder) -> T) -> T {
        let mut holder = self.holder.lock();
        let result = change(&mut holder);
        if holder.needs_tidying() {
            self.untidy.notify_one();
        }
        result
    }

    /// Looks at several objects under one hold of the lock.
    pub(super) fn holds_all<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Address>,
        is_expected: impl Fn(usize, Content) -> bool,
    ) -> bool {
        // No write of a page that is under a lease goes ahead while its holder is locked.
        let holder = self.holder.lock();
        addresses.into_iter().enumerate().all(|(index, address)| {
            holder
                .peek(&Item::object(address.clone()), now())
                .is_some_and(|content| is_expected(index, content))
        })
    }
}

/// A lease as the holder checks it.
pub(super) fn view_of(lease: &Lease) -> LeaseView {
    let (origin, end_ns) = lease.shared_end();
    LeaseView::new(origin, end_ns)
}
