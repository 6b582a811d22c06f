//! How a manager keeps copies from showing a key while it is written.

use std::sync::Arc;

use atoll_cache::{
    Content, Delivery, FeedNotice, Holder, Item, Notice, PageCopy, Shards, Tier, WARM_KEYS,
};
use atoll_core::sabotage::{self, Safeguard};
use atoll_placement::{Address, AddressRange, Place};
use bytes::Bytes;

use super::manager::{Manager, until_delivered};
use super::state::State;
use crate::clock::now;

/// What becomes of a written flat key of which this node has no copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    Uncached,
    CachedIfRoom,
}

/// Keys that are being written. While it lasts, no new copy knows them.
///
/// Once the write is staged, this must not end before the write is published.
pub(crate) struct Writing {
    invalidator: Arc<Invalidator>,
    items: Vec<Item>,
    deliveries: Vec<Delivery>,
}

impl Writing {
    /// Resolves once no copy can show the keys' old values.
    pub(crate) async fn until_invalidated(&mut self) {
        while let Some(delivery) = self.deliveries.pop() {
            until_delivered(delivery).await;
        }
    }

    /// Puts the keys' new contents into this node's own pages. `published` gives each key's
    /// content, if that is at hand and a page may know it. Dropping a `Writing` counts as having
    /// none at hand.
    pub(crate) fn end(
        mut self,
        afterwards: Afterwards,
        published: impl FnOnce(&[Item]) -> Vec<Option<Content>>,
    ) {
        self.invalidator.end_writes(&std::mem::take(&mut self.items), afterwards, published);
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.invalidator
            .end_writes(&self.items, Afterwards::Uncached, |items| vec![None; items.len()]);
    }
}

/// Has the copies of keys dropped before a write, and refills this node's own afterwards.
pub(crate) struct Invalidator {
    pub(super) manager: Arc<Manager>,
    pub(super) flats: Arc<Shards>,
}

impl Invalidator {
    /// Tells the holders of some keys to drop them.
    pub(crate) fn begin_writing<'a>(
        self: &Arc<Self>,
        addresses: impl Iterator<Item = &'a Address>,
    ) -> Writing {
        let mut items = Vec::with_capacity(addresses.size_hint().1.unwrap_or_default());
        items.extend(addresses.map(|at| Item::object(at.clone())));
        let mut deliveries = Vec::new();
        if !items.is_empty() {
            let state = &mut *self.manager.state.lock();
            let mut holder = self.manager.local.holder.lock();
            for item in &items {
                match item.is_flat() {
                    true => holder.begin_flat_write(&item.address),
                    false => state.pending_writes.begin_in_directory(&item.address),
                }
            }
            drop(holder);
            items.iter().for_each(|item| self.begin_write(state, item, &mut deliveries));
        }
        Writing { invalidator: self.clone(), items, deliveries }
    }

    /// Resolves once no copy knows an object below any of these directories. The upstream must
    /// have stopped calling those cacheable.
    pub(crate) async fn recall_below(&self, paths: &[Bytes]) {
        if paths.is_empty() {
            return;
        }
        let (copies, deliveries) = {
            let State { page_table, followers, feeds, arrivals, .. } =
                &mut *self.manager.state.lock();
            // The parts of inherited lists that are still on their way may name such pages.
            arrivals.clear();
            let is_below = |page: &Item| {
                page.chunk.is_none() && paths.iter().any(|path| page.address.key.starts_with(path))
            };
            let pages = page_table.pages_where(is_below);
            let copies = page_table.retire(pages);
            let recall = |(page, copy): &(Item, PageCopy)| {
                self.manager.notify(followers, copy.node, Notice::Recall(page.clone()))
            };
            let mut deliveries = Vec::from_iter(copies.iter().filter_map(recall));
            if paths.iter().any(Bytes::is_empty) {
                // The page table does not list the flat keys that only this node holds.
                let all = Notice::RecallRange(AddressRange::default());
                self.manager.notify(followers, self.manager.router.node, all);
            }
            for path in paths {
                deliveries.extend(feeds.tell_all(FeedNotice::Below(path.clone())));
            }
            (copies, deliveries)
        };
        self.manager.unlist(copies, deliveries).await;
    }

    /// Fetches the cache's entries for a few keys from memory side by side.
    fn warm(&self, items: &[Item]) {
        if items.len() > 1 {
            let places: [_; WARM_KEYS] = std::array::from_fn(|at| {
                items.get(at).map(|item| Place::from(&item.address)).unwrap_or_default()
            });
            self.flats.warm(&places);
        }
    }

    fn begin_write(&self, state: &mut State, item: &Item, deliveries: &mut Vec<Delivery>) {
        let State { page_table, followers, feeds, loads, arrivals, .. } = state;
        arrivals.retain_mut(|arrival| arrival.note_write(&item.address));
        page_table.note_write(item);
        deliveries.extend(feeds.note_write(&item.address));
        let Some((page, entry)) = page_table.page_at(item) else { return };
        if sabotage::has_removed(Safeguard::Invalidation) {
            return;
        }
        let key = &item.address.key;
        if let Some(load) = loads.get_mut(page) {
            load.written.insert(key.clone());
        }
        let notice = Notice::Changed { page: page.clone(), key: key.clone() };
        let is_hidden = |copy: &PageCopy| page.is_flat() && copy.node == self.manager.router.node;
        let copies = entry.copies.iter().filter(|copy| !is_hidden(copy));
        deliveries
            .extend(copies.filter_map(|c| self.manager.notify(followers, c.node, notice.clone())));
    }

    fn end_writes(
        &self,
        items: &[Item],
        afterwards: Afterwards,
        published: impl FnOnce(&[Item]) -> Vec<Option<Content>>,
    ) {
        if items.is_empty() {
            return;
        }
        // The contents are read under this lock. Otherwise a later write of the same key, a recall
        // or a hand-over could come and go in between, and a page would get an outdated value.
        let state = &mut *self.manager.state.lock();
        let mut contents = published(items).into_iter();
        for some in items.chunks(WARM_KEYS) {
            self.warm(some);
            self.manager.local.change(|holder| {
                for (item, content) in some.iter().zip(&mut contents) {
                    self.end_write(state, holder, item, content, afterwards);
                }
            });
        }
    }

    fn end_write(
        &self,
        state: &mut State,
        holder: &mut Holder,
        item: &Item,
        published: Option<Content>,
        afterwards: Afterwards,
    ) {
        let (address, node) = (&item.address, self.manager.router.node);
        if item.is_flat() {
            if holder.end_flat_write(address, published.as_ref())
                && afterwards == Afterwards::CachedIfRoom
                && let Some(Some(record)) = published
                && let position = state.followers.next_position()
                && holder.add_own_flat(item, record, position, now)
            {
                state.page_table.add_copy(item, node, position, Tier::Trial);
            }
        } else if state.pending_writes.end_in_directory(address)
            && let Some((page, entry)) = state.page_table.page_at(item)
            && entry.is_held_by(node)
            && let Some(content) = published
        {
            holder.fill(page, &address.key, content);
        }
    }
}
