//! The parts of a home node that its ports serve from, and what it reports of itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use atoll_api::internal::{self as wire, InspectResponse, SearchKeys, UsageRequest, UsageResponse};
use atoll_placement::{Access, MoveReason, NodeId, Table};
use atoll_runtime::budget::Budget;
use atoll_server::access::Credentials;
use atoll_server::probes::Probed;
use atoll_server::{Control, Inspected, Shutdown};
use atoll_store::Volume;
use atoll_store::log::Log;
use prometheus::Registry;
use tokio::sync::Semaphore;

use crate::background::Background;
use crate::cache::Cache;
use crate::cores;
use crate::intake::Intake;
use crate::keepers::{Keeper, Traits};
use crate::membership::Membership;
use crate::metrics::NodeMetrics;
use crate::objects::Objects;
use crate::owner::Owner;
use crate::router::Router;

pub(crate) struct Services {
    pub(crate) router: Arc<Router>,
    pub(crate) control: Arc<Control>,
    pub(crate) volume: Volume,
    pub(crate) cache: Arc<Cache>,
    pub(crate) owner: Arc<Owner>,
    pub(crate) objects: Objects,
    pub(crate) metrics: Arc<NodeMetrics>,
    pub(crate) intake: Intake,
    /// One permit for each watch.
    pub(crate) watch_permits: Arc<Semaphore>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) server: Shutdown,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) traits: Traits,
    pub(crate) log: Arc<Log>,
    /// Set once the node has its first share of the buckets. Later moves leave it ready.
    pub(crate) has_first_share: AtomicBool,
    /// Its threads end when it is dropped, so it comes after all that may use them.
    pub(crate) _background: Background,
    pub(crate) budget: Budget,
}

impl Services {
    pub(crate) fn id(&self) -> NodeId {
        self.router.node
    }

    pub(crate) fn report_usage(&self, request: UsageRequest) -> UsageResponse {
        let UsageRequest { sample_bytes, load, safe, danger } = request;
        self.metrics.set_levels([load, safe, danger].map(Option::unwrap_or_default));
        let (usage, cpu_cores) = (self.objects.usage.collect(sample_bytes), cores::available());
        let sequencer = self.owner.buckets.committer.take_busy_time();
        UsageResponse {
            capacity_bytes: self
                .budget
                .capacity_bytes()
                .saturating_sub(self.objects.replicas.used_bytes() as u64),
            cpu_cores,
            cpu_seconds: cores::load_seconds(usage.cpu_seconds, sequencer, cpu_cores),
            ..usage
        }
    }
}

impl Probed for Services {
    fn metrics(&self) -> &Registry {
        self.metrics.cache_used_bytes.set(self.cache.used_bytes() as i64);
        self.metrics.cache_directory_bytes.set(self.cache.page_table_bytes() as i64);
        self.metrics.cache_duplicate_bytes.set(self.cache.duplicate_bytes() as i64);
        self.metrics.set_eviction(self.cache.eviction());
        self.metrics.lease_valid.set(self.log.lease.is_valid().into());
        self.metrics.volume_full.set(self.owner.space.is_short().into());
        self.metrics.buffer_used_bytes.set(self.owner.buckets.committer.buffer.used_bytes() as i64);
        self.metrics.buckets.set(self.owner.buckets.count() as i64);
        self.metrics.search_bytes.set(self.objects.replicas.used_bytes() as i64);
        self.metrics.set_search_keys(self.objects.replicas.states());
        self.metrics.renames.set(self.owner.buckets.rules().renames.count() as i64);
        self.metrics.losses.set(self.table().losses.len() as i64);
        self.metrics
            .certificate_expiry
            .set(self.credentials().certificate_expiry().unwrap_or(0) as i64);
        &self.metrics.registry
    }

    fn is_stopping(&self) -> bool {
        self.owner.draining.reason() == Some(MoveReason::Stop)
    }

    fn unready(&self) -> Option<String> {
        if self.is_stopping() {
            return Some("stopping".into());
        }
        if !self.log.lease.is_valid() {
            return Some(self.log.problem.get().unwrap_or_else(|| "waiting for the volume".into()));
        }
        if !self.membership.is_member() {
            return Some(self.membership.obstacle());
        }
        if !self.has_first_share.load(Ordering::Relaxed) && !self.owner.buckets.have_all_opened() {
            return Some(
                self.owner
                    .buckets
                    .problem()
                    .unwrap_or_else(|| "taking its share of the buckets".into()),
            );
        }
        self.has_first_share.store(true, Ordering::Relaxed);
        None
    }
}

impl Inspected for Services {
    fn credentials(&self) -> &Credentials {
        &self.control.credentials
    }

    fn table(&self) -> Arc<Table> {
        self.router.tables.current()
    }

    fn inspect(&self) -> InspectResponse {
        let (table, unready) = (self.table(), self.unready());
        InspectResponse {
            id: self.id().0,
            ready: unready.is_none(),
            unready,
            problem: self.log.problem.get().or_else(|| self.owner.buckets.problem()),
            lack_of_room: self.owner.space.shortage().map(|full| full.to_string()),
            table_version: table.version,
            volume: self.control.volume.0,
            buckets: table.share_of(self.id()) as u32,
            drain: self.owner.draining.progress(),
            sees_leader: self.membership.has_leader(),
            eviction: Some(wire::Eviction::from(self.cache.eviction()).into()),
            search_keys: (self.owner.buckets.count() > 0)
                .then(|| SearchKeys { keys: self.owner.buckets.rules().search_keys.clone() }),
            general: self.traits.access == Access::General,
            machine: self.traits.machine.clone(),
            ..InspectResponse::default()
        }
    }
}
