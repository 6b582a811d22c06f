//! A member's pages behind their lock, and the waits for the notices that keep them current.

use std::sync::Arc;
use std::time::Duration;

use atoll_cache::{Body, Content, Item, Lookup, Parcel, RemotePages, Stamp, Update};
use atoll_placement::{Address, Table};
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::Lane;
use atoll_server::Session;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use crate::clock::now;
use crate::owner::PARCEL_BYTES;

pub(crate) struct MemberPages {
    pages: Mutex<RemotePages>,
    /// Signals each reply from home that has been applied to the pages.
    renewed: Notify,
    /// The highest floor that a read has waited for.
    pub(super) wanted_floor: watch::Sender<Option<Instant>>,
    /// Whether writers wait for this member.
    pub(super) is_linearizable: bool,
    timing: Timing,
}

impl MemberPages {
    pub(super) fn new(capacity_bytes: usize, is_linearizable: bool, timing: Timing) -> Self {
        let (pages, wanted_floor) =
            (Mutex::new(RemotePages::new(capacity_bytes)), watch::Sender::default());
        Self { pages, renewed: Notify::new(), wanted_floor, is_linearizable, timing }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, RemotePages> {
        self.pages.lock()
    }

    pub(super) fn table(&self) -> Arc<Table> {
        self.pages.lock().table.clone()
    }

    pub(crate) fn lane(&self, address: &Address) -> Lane {
        Lane(self.table().bucket_at(address).owner.map_or(0, |owner| owner.0))
    }

    /// Changes the pages, and wakes those who wait for news from home.
    pub(super) fn change(&self, change: impl FnOnce(&mut RemotePages)) {
        change(&mut self.pages.lock());
        self.renewed.notify_waiters();
    }

    /// Answers from a page that is as new as the session needs. It waits a while for one that is
    /// behind.
    pub(super) async fn read(&self, item: &Item, session: &Session) -> Option<Content> {
        // Writers wait for a linearizable group, and a chunk never changes.
        let floor = (!self.is_linearizable && item.chunk.is_none()).then(|| session.floor());
        let lookup =
            |pages: &mut RemotePages| match pages.read(item, floor.map(Instant::into_std), now()) {
                Lookup::Hit(content) => Some(Some(content)),
                Lookup::Miss => Some(None),
                Lookup::Behind => {
                    self.wanted_floor.send_if_modified(|wanted| {
                        std::mem::replace(wanted, floor.max(*wanted)) < floor
                    });
                    None
                }
            };
        self.until_pages(self.timing.lease / 2, lookup).await.flatten()
    }

    /// The pages that this member has for some items.
    pub(crate) fn lend(&self, items: &[Item]) -> Vec<Parcel> {
        let (pages, mut parcels, mut bytes) = (self.pages.lock(), Vec::<Parcel>::new(), 0);
        for item in items {
            if bytes < PARCEL_BYTES && parcels.iter().all(|parcel| parcel.get(item).is_none()) {
                parcels.extend(pages.lend(item, now()).inspect(|parcel| bytes += parcel.bytes()));
            }
        }
        parcels
    }

    /// Keeps a parcel's page if it can. Returns whether no page is then older than the parcel.
    pub(super) async fn keep(&self, Parcel { stamp, body }: Parcel) -> bool {
        let has_reached = self.reach(&stamp).await;
        if let Body::Page(page) = body {
            self.pages.lock().admit(&stamp, page);
        }
        has_reached
    }

    /// Puts updates into the pages. Returns whether no page is then older than they are.
    pub(crate) async fn apply(&self, updates: &[Update], are_own: bool) -> bool {
        for update in updates {
            if !self.reach(&update.stamp).await {
                return false;
            }
            self.pages.lock().update(update, are_own);
        }
        true
    }

    /// Waits briefly for the notices up to a stamp. They left home before it did.
    async fn reach(&self, stamp: &Stamp) -> bool {
        let verdict = |pages: &mut RemotePages| {
            let is_coming = pages.knows(stamp) && pages.has_lease_from(stamp.tenancy.node, now());
            let has_reached = pages.has_reached(stamp);
            (has_reached || !is_coming).then_some(has_reached)
        };
        self.until_pages(self.timing.renewal(), verdict).await.unwrap_or(false)
    }

    /// Calls `look` now and after each reply from home, until it returns something.
    async fn until_pages<T>(
        &self,
        patience: Duration,
        look: impl Fn(&mut RemotePages) -> Option<T>,
    ) -> Option<T> {
        if let Some(found) = look(&mut self.pages.lock()) {
            return Some(found);
        }
        let deadline = Instant::now() + patience;
        loop {
            let renewed = self.renewed.notified();
            if let Some(found) = look(&mut self.pages.lock()) {
                return Some(found);
            }
            timeout_at(deadline, renewed).await.ok()?;
        }
    }
}
