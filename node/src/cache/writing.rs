//! How a manager keeps copies from showing a key while it is written.

use atoll_placement::{Address, AddressRange};
use bytes::Bytes;

use super::directory::PageCopy;
use super::followers::Delivery;
use super::manager::{Manager, State, retire};
use super::{Content, FeedNotice, Item, Notice, Tier};

/// What becomes of a written flat key of which this node has no copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    Uncached,
    CachedIfRoom,
}

impl Manager {
    /// Runs a write of keys once no copy can show their old values, and until it is done lets no
    /// new copy know them. `published` gives a key's content afterwards, if that is at hand.
    ///
    /// The future must run to its end.
    pub(crate) async fn write<T>(
        &self,
        addresses: &[&Address],
        write: impl Future<Output = T>,
        published: impl Fn(&Address) -> Option<Content>,
        afterwards: Afterwards,
    ) -> T {
        let items = Vec::from_iter(addresses.iter().map(|at| Item::object((*at).clone())));
        let mut deliveries = Vec::new();
        for item in &items {
            self.begin_write(&mut self.state.lock(), item, &mut deliveries);
        }
        for delivery in deliveries {
            delivery.done().await;
        }
        let result = write.await;
        for item in &items {
            self.end_write(&mut self.state.lock(), item, || published(&item.address), afterwards);
        }
        result
    }

    /// Resolves once no copy knows an object below any of these directories. The upstream must
    /// have stopped calling those cacheable.
    pub(crate) async fn recall_below(&self, paths: &[Bytes]) {
        if paths.is_empty() {
            return;
        }
        let (copies, deliveries) = {
            let State { directory, followers, feeds, arrivals, .. } = &mut *self.state.lock();
            // The rest of their lists may have such pages.
            arrivals.clear();
            let is_below = |page: &Item| {
                page.chunk.is_none() && paths.iter().any(|path| page.address.key.starts_with(path))
            };
            let pages = directory.pages_where(is_below);
            let copies = retire(directory, pages);
            let recall = |(page, copy): &(Item, PageCopy)| {
                self.notify(followers, copy.node, Notice::Recall(page.clone()))
            };
            let mut deliveries = Vec::from_iter(copies.iter().filter_map(recall));
            if paths.iter().any(Bytes::is_empty) {
                // The directory does not list the flat keys that only this node holds.
                let all = Notice::RecallRange(AddressRange::default());
                self.notify(followers, self.router.node, all);
            }
            for path in paths {
                deliveries.extend(feeds.tell_all(FeedNotice::Below(path.clone())));
            }
            (copies, deliveries)
        };
        self.unlist(copies, deliveries).await;
    }

    fn begin_write(&self, state: &mut State, item: &Item, deliveries: &mut Vec<Delivery>) {
        let State { directory, followers, feeds, writing, loads, arrivals, .. } = state;
        *writing.entry(item.address.clone()).or_default() += 1;
        arrivals.retain_mut(|arrival| arrival.note_write(&item.address));
        directory.note_write(item);
        deliveries.extend(feeds.note_write(&item.address));
        let is_flat = item.is_flat();
        if is_flat {
            self.local.holder.lock().hide_own_flat(&item.address);
        }
        let Some((page, entry)) = directory.page_at(item) else { return };
        let key = &item.address.key;
        if let Some(load) = loads.get_mut(page) {
            load.written.insert(key.clone());
        }
        let notice = Notice::Changed { page: page.clone(), key: key.clone() };
        let is_hidden = |copy: &PageCopy| page.is_flat() && copy.node == self.router.node;
        let copies = entry.copies.iter().filter(|copy| !is_hidden(copy));
        deliveries.extend(copies.filter_map(|c| self.notify(followers, c.node, notice.clone())));
    }

    fn end_write(
        &self,
        state: &mut State,
        item: &Item,
        published: impl Fn() -> Option<Content>,
        afterwards: Afterwards,
    ) {
        let (address, node) = (&item.address, self.router.node);
        if let Some((address, writers @ 2..)) = state.writing.remove_entry(address) {
            state.writing.insert(address, writers - 1);
        } else if item.is_flat() {
            self.local.change(|holder| {
                if !holder.refill_own_flat(address, &published)
                    && afterwards == Afterwards::CachedIfRoom
                    && let Some(Some(record)) = published()
                    && let position = state.followers.next_position()
                    && holder.add_own_flat(item, record, position)
                {
                    state.directory.add_copy(item, node, position, Tier::Trial);
                }
            });
        } else if let Some((page, entry)) = state.directory.page_at(item)
            && entry.is_held_by(node)
            && let Some(content) = published()
        {
            self.local.change(|holder| holder.fill(page, &address.key, content));
        }
    }
}
