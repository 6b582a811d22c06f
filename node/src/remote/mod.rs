//! A member of a remote group: a node at the far end of a slow link, which only caches.
//!
//! It reaches home through one address. It has a lease and a feed of notices from each owner, so
//! its pages depend on no other member. Members share what they have through [`redirector`]s and
//! updates, and that only ever saves a trip.

mod buddies;
mod commands;
mod following;
mod link;
mod reading;
mod redirector;
mod writing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::internal::InspectResponse;
use atoll_api::net::{BadAddress, Dialer};
use atoll_cache::RemotePages;
use atoll_placement::{Address, Contact, Member, NodeId, Table};
use atoll_runtime::Metrics;
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::{Lane, Pool};
use atoll_server::access::{Credentials, Inbound};
use atoll_server::probes::Probed;
use atoll_server::{Inspected, Shutdown, Stopped};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge, Registry};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use self::buddies::Buddies;
use self::link::Link;
pub(crate) use self::reading::View;
use self::redirector::Gatherings;
use crate::clock::now;
use crate::departure::{CALLS_LIMIT, FAREWELL_LIMIT};
use crate::grpc::{self, Intake};
use crate::metrics::NodeMetrics;
use crate::objects::Reader;
use crate::redis::Port;

/// What a member of a remote group is to be.
pub struct RemoteConfig {
    /// Its name, and where the other members find it.
    pub contact: Contact,
    /// Its buddy group.
    pub group: String,
    /// The `HOST:PORT` of any home node, or of something that forwards to one.
    pub home: String,
    /// Whether writers wait for it. Otherwise its connections get the promises of a session.
    pub is_linearizable: bool,
    /// The lease of the home nodes.
    pub lease: Duration,
    /// Its memory.
    pub budget: Budget,
    /// Who may call it.
    pub credentials: Credentials,
}

/// One start of a member of a remote group.
pub struct RemoteNode {
    pub(crate) member: Member,
    is_linearizable: bool,
    pub(crate) timing: Timing,
    credentials: Credentials,
    pub(crate) link: Link,
    buddies: Buddies,
    pages: Mutex<RemotePages>,
    /// Signals each reply from home that has been applied to the pages.
    renewed: Notify,
    /// The highest floor that a read has waited for.
    wanted_floor: watch::Sender<Option<Instant>>,
    gatherings: Gatherings,
    /// The id of home's volume, once it is known.
    volume: Mutex<u64>,
    reader: Reader<()>,
    misses: Pool,
    /// Updates on their way to other members.
    sharing: Pool,
    pub(crate) intake: Intake,
    pub(crate) metrics: Arc<NodeMetrics>,
    home_pages: IntCounter,
    buddy_count: IntGauge,
    has_started: AtomicBool,
    is_stopping: AtomicBool,
    pub(crate) server: Shutdown,
    pub(crate) redis: Arc<Port>,
}

impl RemoteNode {
    /// Builds a member, which does nothing until it is run.
    pub fn new(config: RemoteConfig, dialer: Dialer) -> Result<Arc<Self>, BadAddress> {
        let RemoteConfig { contact, group, home, is_linearizable, lease, budget, credentials } =
            config;
        let (id, timing) = (NodeId(rand::random()), Timing { lease });
        let metrics = Arc::new(NodeMetrics::new(&budget));
        let own = Metrics(metrics.registry.clone());
        Ok(Arc::new(Self {
            member: Member { id, contact, group, lease },
            is_linearizable,
            timing,
            link: Link::new(home, &dialer, timing)?,
            buddies: Buddies::new(id, dialer, credentials.clone(), timing),
            redis: Port::new(&budget, credentials.clone(), metrics.clone()),
            credentials,
            pages: Mutex::new(RemotePages::new(budget.cache_bytes)),
            renewed: Notify::new(),
            wanted_floor: watch::Sender::default(),
            gatherings: Gatherings::default(),
            volume: Mutex::default(),
            reader: Reader::new((), &budget, metrics.clone()),
            // It has no buffer and no blocks, and each miss lasts a trip over the link.
            misses: Pool::new(
                budget.miss_bytes + 2 * budget.buffer_bytes + budget.block_cache_bytes,
            ),
            sharing: Pool::new(budget.forward_bytes),
            intake: Intake::new(&budget, budget.intake_bytes + budget.load_bytes),
            metrics,
            home_pages: own
                .counter("atoll_home_pages_total", "Pages that this member brought over the link."),
            buddy_count: own
                .gauge("atoll_buddies", "Other members of its group that it can reach."),
            is_stopping: AtomicBool::new(false),
            has_started: AtomicBool::new(false),
            server: Shutdown::default(),
        }))
    }

    /// Serves the connections in `incoming`.
    pub fn run(
        self: Arc<Self>,
        incoming: BoxStream<'static, Inbound>,
    ) -> BoxFuture<'static, Stopped> {
        Box::pin(async move {
            tokio::select! {
                () = self.follow_home() => unreachable!("it follows for ever"),
                stopped = grpc::serve_remote(self.clone(), incoming) => stopped,
            }
        })
    }

    /// Serves for `linger` more, gives up its leases, and finishes its calls. It must be running
    /// meanwhile.
    pub async fn leave(&self, linger: Duration) {
        self.is_stopping.store(true, Ordering::Relaxed);
        sleep(linger).await;
        let _ = tokio::join!(
            timeout(FAREWELL_LIMIT, self.resign()),
            timeout(CALLS_LIMIT, self.server.close()),
            timeout(CALLS_LIMIT, self.redis.close())
        );
    }

    pub(crate) fn lane(&self, address: &Address) -> Lane {
        Lane(self.table().bucket_at(address).owner.map_or(0, |owner| owner.0))
    }

    fn change_pages(&self, change: impl FnOnce(&mut RemotePages)) {
        change(&mut self.pages.lock());
        self.renewed.notify_waiters();
    }
}

impl Probed for RemoteNode {
    fn metrics(&self) -> &Registry {
        self.buddy_count.set(self.buddies.well().len() as i64);
        let mut pages = self.pages.lock();
        self.metrics.cache_used_bytes.set(pages.used_bytes() as i64);
        self.metrics.cache_evictions.inc_by(std::mem::take(&mut pages.evictions));
        self.metrics.lease_valid.set(self.link.problem().is_none().into());
        self.metrics
            .certificate_expiry
            .set(self.credentials().certificate_expiry().unwrap_or(0) as i64);
        &self.metrics.registry
    }

    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    fn unready(&self) -> Option<String> {
        if self.is_stopping() {
            return Some("stopping".into());
        }
        if let Some(problem) = self.link.problem() {
            return Some(problem);
        }
        if !self.has_started.load(Ordering::Relaxed) {
            let pages = self.pages.lock();
            if !pages
                .table
                .buckets
                .iter()
                .all(|b| b.owner.is_some_and(|owner| pages.has_lease_from(owner, now())))
            {
                return Some("waiting for a lease from each owner".into());
            }
            self.has_started.store(true, Ordering::Relaxed);
        }
        None
    }
}

impl Inspected for RemoteNode {
    fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    fn table(&self) -> Arc<Table> {
        self.pages.lock().table.clone()
    }

    fn inspect(&self) -> InspectResponse {
        let unready = self.unready();
        InspectResponse {
            id: self.member.id.0,
            ready: unready.is_none(),
            unready,
            ..InspectResponse::default()
        }
    }
}
