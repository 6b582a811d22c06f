//! The network of a replay: a call goes straight to the other node's cache, and is counted.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use atoll_cache::{
    Bequeathed, Fetched, Follow, Grant, Item, Lent, Located, Offer, Page, Release, Renewal, Source,
};
use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use atoll_runtime::Error;
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::transport::{Counterpart, Peers};

/// Calls from one node to another. A call and its reply count as one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// The calls that reads have caused: to fetch, lend, release, adopt or recall a page.
    pub messages: u64,
    /// The calls that only renew a lease. They depend on time and not on reads.
    pub renewals: u64,
}

pub(super) struct Switchboard {
    /// By node id.
    pub(super) caches: Vec<Arc<Cache>>,
    traffic: Mutex<Traffic>,
}

impl Switchboard {
    pub(super) fn new(caches: Vec<Arc<Cache>>) -> Self {
        Self { caches, traffic: Mutex::default() }
    }

    pub(super) fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.traffic.lock())
    }
}

/// One node's way to the switchboard, which owns it.
pub(super) struct Line {
    pub(super) from: NodeId,
    pub(super) switchboard: Weak<Switchboard>,
}

impl Peers for Line {
    fn to(&self, node: NodeId) -> Result<Arc<dyn Counterpart>, Error> {
        let has_ended = || Error::Unavailable("the replay has ended".into());
        let switchboard = self.switchboard.upgrade().ok_or_else(has_ended)?;
        Ok(Arc::new(Call { from: self.from, to: node.0 as usize, switchboard }))
    }
}

struct Call {
    from: NodeId,
    to: usize,
    switchboard: Arc<Switchboard>,
}

impl Call {
    /// Counts a message.
    fn callee(&self) -> &Cache {
        self.switchboard.traffic.lock().messages += 1;
        &self.switchboard.caches[self.to]
    }
}

#[async_trait]
impl Counterpart for Call {
    async fn fetch(&self, item: &Item, keep: bool) -> Result<Fetched, Error> {
        let fetched = self.callee().loader.fetch(self.from, item, keep).await?;
        Ok(Fetched { source: fetched.source.max(Source::Peer), ..fetched })
    }

    async fn locate(&self, addresses: Vec<Address>) -> Result<Located, Error> {
        Ok(self.callee().affinity.locate(&addresses))
    }

    async fn follow(&self, call: Follow) -> Result<Renewal, Error> {
        let renewal = self.switchboard.caches[self.to].manager.follow(self.from, call).await;
        let Traffic { messages, renewals } = &mut *self.switchboard.traffic.lock();
        *(if renewal.notices.is_empty() { renewals } else { messages }) += 1;
        Ok(renewal)
    }

    async fn release(&self, report: Release) -> Result<Vec<usize>, Error> {
        Ok(self.callee().loader.release(self.from, report).await)
    }

    async fn resign(&self) -> Result<(), Error> {
        self.callee().manager.dismiss(self.from);
        Ok(())
    }

    async fn lend(&self, page: &Item) -> Result<Option<Lent>, Error> {
        Ok(self.callee().lend(self.from, page))
    }

    async fn adopt(&self, grant: Grant) -> Result<Offer, Error> {
        Ok(self.callee().adopt(self.from, grant))
    }

    async fn list_bequest(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        after: Option<&Item>,
    ) -> Result<Vec<Bequeathed>, Error> {
        Ok(self.callee().hand_over.list_bequest(tenancy, range, after))
    }

    async fn claim(&self, page: &Item, tenancy: Tenancy) -> Result<Option<Page>, Error> {
        Ok(self.callee().surrender(page, tenancy))
    }
}
