//! How a member answers a read: from its own pages, else through the redirector.

use std::sync::Arc;

use atoll_cache::{Body, Content, Item, Source};
use atoll_core::Malformed;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::pool::{Lane, Pool};
use atoll_server::Session;
use atoll_server::access::Rights;
use bytes::Bytes;

use super::member_pages::MemberPages;
use super::redirector::Redirector;
use crate::cache::MISS_BYTES;
use crate::clock::now;
use crate::objects::{Items, Reader};

/// What the connections of a member read through.
pub(crate) struct MemberCache {
    pub(super) pages: Arc<MemberPages>,
    pub(super) redirector: Arc<Redirector>,
    pub(super) misses: Pool,
    /// Has the memory that all readers share.
    pub(super) reader: Reader<()>,
}

/// A member's cache, as one connection sees it.
#[derive(Clone)]
pub(crate) struct View {
    cache: Arc<MemberCache>,
    session: Session,
}

impl Items for View {
    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        let Self { cache, session } = self;
        if let Some(content) = cache.pages.read(item, session).await {
            return Ok((content, Source::Local));
        }
        // Whoever reads a chunk has reserved memory for it.
        let _room = match item.chunk {
            None => Some(cache.misses.reserve(self.lane(&item.address), MISS_BYTES).await),
            Some(_) => None,
        };
        let (mut parcel, source) = cache.redirector.ask(item).await?;
        if source == Source::Peer {
            cache.pages.keep(parcel).await;
            if let Some(content) = cache.pages.read(item, session).await {
                return Ok((content, Source::Peer));
            }
            // The lender had yet to hear of a write.
            let parcels = cache.redirector.fetch_from_home(std::slice::from_ref(item)).await?;
            parcel = parcels.into_iter().next().ok_or(Malformed("parcel"))?;
        }
        let content = parcel.get(item).ok_or(Malformed("parcel"))?;
        if !cache.pages.keep(parcel).await {
            session.raise_floor();
        }
        Ok((content, Source::Home))
    }

    fn around(&self, address: &Address) -> Vec<(Bytes, Bytes)> {
        let parcel = self.cache.pages.lock().lend(&Item::object(address.clone()), now());
        match parcel.map(|parcel| parcel.body) {
            Some(Body::Page(page)) => page.known().collect(),
            _ => Vec::new(),
        }
    }

    fn lane(&self, address: &Address) -> Lane {
        self.cache.pages.lane(address)
    }
}

impl MemberCache {
    pub(crate) fn reader(self: &Arc<Self>, session: Session, rights: Rights) -> Reader<View> {
        self.reader.of(View { cache: self.clone(), session }, rights)
    }
}
