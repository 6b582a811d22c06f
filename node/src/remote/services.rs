//! The parts of a member that its ports serve from, and what it reports of itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::internal::InspectResponse;
use atoll_api::net::{BadAddress, Dialer};
use atoll_placement::{Contact, Member, NodeId, Table};
use atoll_runtime::Metrics;
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::Pool;
use atoll_server::access::Credentials;
use atoll_server::probes::Probed;
use atoll_server::{Inspected, Shutdown};
use parking_lot::Mutex;
use prometheus::{IntGauge, Registry};

use super::buddies::Buddies;
use super::feed_follower::FeedFollower;
use super::link::Link;
use super::member_cache::MemberCache;
use super::member_pages::MemberPages;
use super::redirector::{Gatherings, Redirector};
use super::relay::Relay;
use crate::clock::now;
use crate::intake::Intake;
use crate::metrics::NodeMetrics;
use crate::objects::Reader;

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

pub(crate) struct RemoteServices {
    pub(crate) id: NodeId,
    pub(crate) timing: Timing,
    credentials: Credentials,
    pub(crate) link: Arc<Link>,
    buddies: Arc<Buddies>,
    pub(crate) pages: Arc<MemberPages>,
    pub(crate) redirector: Arc<Redirector>,
    pub(crate) cache: Arc<MemberCache>,
    pub(crate) relay: Arc<Relay>,
    pub(crate) follower: Arc<FeedFollower>,
    pub(crate) intake: Intake,
    pub(crate) metrics: Arc<NodeMetrics>,
    buddy_count: IntGauge,
    has_started: AtomicBool,
    pub(crate) is_stopping: AtomicBool,
    pub(crate) server: Shutdown,
}

impl RemoteServices {
    pub(crate) fn new(config: RemoteConfig, dialer: Dialer) -> Result<Self, BadAddress> {
        let RemoteConfig { contact, group, home, is_linearizable, lease, budget, credentials } =
            config;
        let (id, timing) = (NodeId(rand::random()), Timing { lease });
        let metrics = Arc::new(NodeMetrics::new(&budget));
        let own = Metrics(metrics.registry.clone());
        let link = Arc::new(Link::new(home, &dialer, timing)?);
        let buddies = Arc::new(Buddies::new(id, dialer, credentials.clone(), timing));
        let pages = Arc::new(MemberPages::new(budget.cache_bytes, is_linearizable, timing));
        let home_pages =
            own.counter("atoll_home_pages_total", "Pages that this member brought over the link.");
        let redirector = Arc::new(Redirector {
            group: group.clone(),
            timing,
            credentials: credentials.clone(),
            link: link.clone(),
            buddies: buddies.clone(),
            pages: pages.clone(),
            gatherings: Gatherings::default(),
            home_pages,
        });
        // A member has no buffer and no blocks, and each miss lasts a trip over the link.
        let misses =
            Pool::new(budget.miss_bytes + 2 * budget.buffer_bytes + budget.block_cache_bytes);
        let reader = Reader::new((), &budget, metrics.clone());
        let cache = Arc::new(MemberCache {
            pages: pages.clone(),
            redirector: redirector.clone(),
            misses,
            reader,
        });
        let relay = Arc::new(Relay {
            group: group.clone(),
            timing,
            credentials: credentials.clone(),
            link: link.clone(),
            buddies: buddies.clone(),
            pages: pages.clone(),
            sharing: Pool::new(budget.forward_bytes),
        });
        let member = Member { id, contact, group, lease };
        let follower = Arc::new(FeedFollower {
            member,
            timing,
            credentials: credentials.clone(),
            link: link.clone(),
            buddies: buddies.clone(),
            pages: pages.clone(),
            volume: Mutex::default(),
        });
        Ok(Self {
            id,
            timing,
            credentials,
            link,
            buddies,
            pages,
            redirector,
            cache,
            relay,
            follower,
            intake: Intake::new(&budget, budget.intake_bytes + budget.load_bytes),
            metrics,
            buddy_count: own
                .gauge("atoll_buddies", "Other members of its group that it can reach."),
            has_started: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
            server: Shutdown::default(),
        })
    }
}

impl Probed for RemoteServices {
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

impl Inspected for RemoteServices {
    fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    fn table(&self) -> Arc<Table> {
        self.pages.table()
    }

    fn inspect(&self) -> InspectResponse {
        let unready = self.unready();
        InspectResponse {
            id: self.id.0,
            ready: unready.is_none(),
            unready,
            ..InspectResponse::default()
        }
    }
}
