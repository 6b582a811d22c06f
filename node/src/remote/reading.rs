//! How a member answers a read: from its own pages, else through the redirector.

use std::sync::Arc;
use std::time::Duration;

use atoll_cache::{Body, Content, Item, Lookup, Parcel, RemotePages, Source, Stamp};
use atoll_core::Malformed;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::pool::Lane;
use atoll_server::access::Rights;
use atoll_server::{Inspected, Session};
use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::RemoteNode;
use crate::cache::MISS_BYTES;
use crate::clock::now;
use crate::objects::{Items, Reader};

/// A member's cache, as one connection sees it.
#[derive(Clone)]
pub(crate) struct View {
    node: Arc<RemoteNode>,
    session: Session,
}

impl Items for View {
    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        let Self { node, session } = self;
        if let Some(content) = node.read_own(item, session).await {
            return Ok((content, Source::Local));
        }
        // Whoever reads a chunk has reserved memory for it.
        let _room = match item.chunk {
            None => Some(node.misses.reserve(self.lane(&item.address), MISS_BYTES).await),
            Some(_) => None,
        };
        let (mut parcel, source) = node.ask_redirector(item).await?;
        if source == Source::Peer {
            node.keep(parcel).await;
            if let Some(content) = node.read_own(item, session).await {
                return Ok((content, Source::Peer));
            }
            // The lender had yet to hear of a write.
            let parcels = node.fetch_from_home(std::slice::from_ref(item)).await?;
            parcel = parcels.into_iter().next().ok_or(Malformed("parcel"))?;
        }
        let content = parcel.get(item).ok_or(Malformed("parcel"))?;
        if !node.keep(parcel).await {
            session.raise_floor();
        }
        Ok((content, Source::Home))
    }

    fn around(&self, address: &Address) -> Vec<(Bytes, Bytes)> {
        let parcel = self.node.pages.lock().lend(&Item::object(address.clone()), now());
        match parcel.map(|parcel| parcel.body) {
            Some(Body::Page(page)) => page.known().collect(),
            _ => Vec::new(),
        }
    }

    fn lane(&self, address: &Address) -> Lane {
        self.node.lane(address)
    }
}

impl RemoteNode {
    pub(crate) fn reader(self: &Arc<Self>, session: Session, rights: Rights) -> Reader<View> {
        self.reader.of(View { node: self.clone(), session }, rights)
    }

    async fn read_own(&self, item: &Item, session: &Session) -> Option<Content> {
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

    async fn ask_redirector(self: &Arc<Self>, item: &Item) -> Result<(Parcel, Source), Error> {
        let bucket = self.table().bucket_at(&item.address).id;
        // A refusal that took longer than a lease is home's, and another member would get it too.
        let began = Instant::now();
        while began.elapsed() < self.timing.lease
            && let Some(buddy) = self.buddies.redirector(bucket)
        {
            match buddy.redirect(item).await {
                Err(Error::Unavailable(_)) => self.buddies.pass_over(&buddy),
                answer => return answer,
            }
        }
        self.redirect(item).await
    }

    /// Keeps a parcel's page if it can. Returns whether no page is then older than the parcel.
    pub(super) async fn keep(&self, Parcel { stamp, body }: Parcel) -> bool {
        let has_reached = self.reach(&stamp).await;
        if let Body::Page(page) = body {
            self.pages.lock().admit(&stamp, page);
        }
        has_reached
    }

    /// Waits briefly for the notices up to a stamp. They left home before it did.
    pub(super) async fn reach(&self, stamp: &Stamp) -> bool {
        let settled = |pages: &mut RemotePages| {
            let is_coming = pages.knows(stamp) && pages.has_lease_from(stamp.tenancy.node, now());
            let has_reached = pages.has_reached(stamp);
            (has_reached || !is_coming).then_some(has_reached)
        };
        self.until_pages(self.timing.renewal(), settled).await.unwrap_or(false)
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
