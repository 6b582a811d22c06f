//! Puts a node together from its parts, and runs them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::internal::{self as wire, InspectResponse, SearchKeys, UsageRequest, UsageResponse};
use atoll_api::limits::MAX_WATCHES;
use atoll_api::net::Dialer;
use atoll_api::{Durability, Eviction};
use atoll_placement::{Access, Contact, Member, MoveReason, NodeId, Stance, Table};
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::Timing;
use atoll_server::access::{Credentials, Inbound};
use atoll_server::probes::Probed;
use atoll_server::{Control, Inspected, Shutdown, Stopped};
use atoll_store::bucket::Databases;
use atoll_store::log::{Appender, Log};
use atoll_store::space::Space;
use atoll_store::tables::Tables;
use atoll_store::{StorageError, Volume};
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use prometheus::Registry;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::background::Background;
use crate::cache::{Cache, CacheParts, Tuning};
use crate::commit::Committer;
use crate::grpc::{self, Intake};
use crate::keeping::{Keeper, Sender, Traits};
use crate::membership::Membership;
use crate::metrics::NodeMetrics;
use crate::objects::{Buckets, Errands, Objects, Owner, Search, keep_room};
use crate::redis::Port;
use crate::router::Router;
use crate::{cores, lease_thread};

const FLUSH_LIMIT: Duration = Duration::from_secs(10);

/// What a node is to be.
pub struct NodeConfig {
    /// Its name, and where others find it.
    pub contact: Contact,
    /// Its buddy group.
    pub group: String,
    /// How long it serves after a log append began.
    pub lease: Duration,
    /// Its memory.
    pub budget: Budget,
    /// Its policy, until the operator sets another.
    pub eviction: Eviction,
    /// Whether it is preferred as an owner.
    pub access: Access,
    /// Whether it waits for a plan, instead of taking a first share of the buckets.
    pub starts_idle: bool,
    /// Where its writes must be before it acknowledges them.
    pub durability: Durability,
    /// The machine that it runs on. Others prefer keepers on machines apart from their own.
    pub machine: Option<String>,
    /// Whether a Redis flush may delete what gRPC clients have written.
    pub allows_flush: bool,
    /// Who may call it.
    pub credentials: Credentials,
    /// How much the volume may hold before new data is refused.
    pub size_limit_bytes: Option<u64>,
}

/// One start of a node.
pub struct Node {
    pub(crate) router: Arc<Router>,
    pub(crate) control: Arc<Control>,
    pub(crate) volume: Volume,
    pub(crate) cache: Arc<Cache>,
    pub(crate) owner: Arc<Owner>,
    pub(crate) objects: Objects,
    pub(crate) search: Search,
    /// Its buckets have only a weak reference, since they are a part of it.
    _errands: Arc<dyn Errands>,
    pub(crate) metrics: Arc<NodeMetrics>,
    pub(crate) intake: Intake,
    /// One permit for each watch.
    pub(crate) watches: Arc<Semaphore>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) server: Shutdown,
    pub(crate) redis: Arc<Port>,
    pub(crate) keeper: Arc<Keeper>,
    traits: Traits,
    durability: Durability,
    /// Ends the task that sends its commits to keepers.
    unkept: CancellationToken,
    sending: TaskTracker,
    log: Arc<Log>,
    /// The volume, over connections that only the log uses.
    log_volume: Volume,
    buckets: Arc<Buckets>,
    /// Set once the node has its first share. Later moves leave it ready.
    has_settled: AtomicBool,
    _background: Background,
    budget: Budget,
}

impl Node {
    /// Reads the ownership table and builds a node, which does nothing until it is run.
    pub async fn open(
        config: NodeConfig,
        volume: Volume,
        dialer: Dialer,
    ) -> Result<Arc<Self>, StorageError> {
        let NodeConfig {
            contact,
            group,
            lease,
            budget,
            eviction,
            access,
            starts_idle,
            durability,
            machine,
            allows_flush,
            credentials,
            size_limit_bytes,
        } = config;
        let (id, timing) = (NodeId(rand::random()), Timing { lease });
        let metrics = Arc::new(NodeMetrics::new(&budget));

        let tables = Arc::new(Tables::open(volume.clone()).await?);
        let (log, log_volume) = (Arc::<Log>::default(), volume.apart(Log::policy(timing))?);
        let committer = Arc::new(Committer::new(log.clone(), budget.buffer_bytes, timing));
        let reports = Control::new(volume.id(), dialer.clone(), credentials.clone(), timing);
        let control = Arc::new(Control::new(volume.id(), dialer, credentials, timing));
        let router = Arc::new(Router::new(id, tables.clone(), timing, control.clone()));
        let buckets = Arc::new(Buckets::new(
            router.clone(),
            volume.clone(),
            committer.clone(),
            metrics.owner_steps.clone(),
        ));
        let cache = Cache::new(CacheParts {
            router: router.clone(),
            peers: router.clone(),
            upstream: buckets.clone(),
            lease: log.lease.clone(),
            budget,
            metrics: metrics.clone(),
            eviction,
            tuning: Tuning::default(),
        });
        let cache = Arc::new(cache);
        let threads = budget.background_jobs.min(Handle::current().metrics().num_workers());
        let background = Background::start(threads)
            .map_err(|error| StorageError::failed("get threads for its flushes", &error))?;
        let owner = Arc::new(Owner::new(
            buckets.clone(),
            &cache,
            Databases::new(volume.clone(), &budget).on(background.handle()),
            Space::new(volume.clone(), size_limit_bytes),
            &budget,
            metrics.clone(),
        ));
        let member = Member { id, contact, group, lease };
        let objects = Objects::new(
            router.clone(),
            cache.clone(),
            owner.clone(),
            volume.clone(),
            &budget,
            metrics.clone(),
            allows_flush,
        );
        let errands: Arc<dyn Errands> = Arc::new(objects.clone());
        buckets.connect(Arc::downgrade(&errands));
        Ok(Arc::new(Self {
            search: Search::new(objects.clone(), &budget),
            objects,
            _errands: errands,
            membership: Arc::new(Membership::new(
                member,
                Stance { access, starts_idle, ..Stance::default() },
                tables,
                log.lease.clone(),
                reports,
                owner.draining.clone(),
                owner.space.working_bytes.clone(),
            )),
            server: Shutdown::default(),
            keeper: Keeper::new(router.clone(), volume.clone(), committer.buffer.clone()),
            traits: Traits { access, machine },
            durability,
            unkept: CancellationToken::new(),
            sending: TaskTracker::new(),
            redis: Port::new(&budget, control.credentials.clone(), metrics.clone()),
            intake: Intake::new(&budget, budget.intake_bytes),
            watches: Arc::new(Semaphore::new(MAX_WATCHES)),
            has_settled: AtomicBool::new(false),
            _background: background,
            budget,
            router,
            control,
            volume,
            cache,
            owner,
            metrics,
            log,
            log_volume,
            buckets,
        }))
    }

    /// The id of this start.
    pub fn id(&self) -> NodeId {
        self.router.node
    }

    pub(crate) fn report_usage(&self, request: UsageRequest) -> UsageResponse {
        let UsageRequest { sample_bytes, load, safe, danger } = request;
        self.metrics.set_levels([load, safe, danger].map(Option::unwrap_or_default));
        UsageResponse {
            capacity_bytes: self
                .budget
                .capacity_bytes()
                .saturating_sub(self.search.used_bytes() as u64),
            cpu_cores: cores::available(),
            ..self.objects.usage.collect(sample_bytes)
        }
    }

    /// Serves the connections in `incoming`. The process should end when this returns, since
    /// parts of the node run on in the background.
    ///
    /// The future is boxed so that its code is compiled once, in this crate, and not in each caller.
    pub fn run(
        self: Arc<Self>,
        incoming: BoxStream<'static, Inbound>,
    ) -> BoxFuture<'static, Stopped> {
        self.serve(incoming).boxed()
    }

    async fn serve(self: Arc<Self>, incoming: BoxStream<'static, Inbound>) -> Stopped {
        let appender = Appender {
            log: self.log.clone(),
            volume: self.log_volume.clone(),
            node: self.id(),
            timing: self.router.timing,
            buffer_bytes: self.budget.buffer_bytes,
            writers: Handle::current(),
            metrics: self.metrics.log.clone(),
        };
        let membership = self.membership.clone();
        let keep_lease = async move {
            tokio::select! {
                () = appender.run() => {}
                () = membership.report_to_all() => {}
            }
        };
        let lease = match lease_thread::spawn(keep_lease) {
            Ok(lease) => lease,
            Err(error) => return Stopped::Thread(error),
        };
        let membership = self.membership.clone();
        let membership = tokio::spawn(async move { membership.run().await });
        let cache = self.cache.clone();
        let cache = tokio::spawn(async move { cache.run().await });
        let node = self.clone();
        let upkeep = tokio::spawn(async move {
            let room = keep_room(&node.owner, node.budget.buffer_bytes as u64);
            tokio::join!(node.objects.keep_directories(), node.search.run(), room)
        });
        if self.durability == Durability::Memory {
            let (router, control, log) =
                (self.router.clone(), self.control.clone(), self.log.clone());
            let (traits, count) = (self.traits.clone(), self.metrics.keepers.clone());
            self.sending.spawn(
                Arc::new(Sender { router, control, log, traits, count }).run(self.unkept.clone()),
            );
        }
        let stopped = tokio::select! {
            _ = upkeep => unreachable!("the upkeep runs for ever"),
            () = lease => Stopped::Evicted,
            _ = membership => Stopped::Evicted,
            _ = cache => unreachable!("the cache runs for ever"),
            () = self.owner.lifecycle.run() => unreachable!("the owner runs for ever"),
            stopped = grpc::serve_node(self.clone(), incoming) => stopped,
        };
        self.unkept.cancel();
        let _ = timeout(self.router.timing.request(), self.keeper.stop()).await;
        stopped
    }

    /// Gets every write onto the volume that is only in memory, its own and those that it keeps for
    /// others. Later ones wait for the volume. The node must be running meanwhile.
    pub async fn flush(&self) {
        self.unkept.cancel();
        self.sending.close();
        let both = async { tokio::join!(self.sending.wait(), self.keeper.stop()) };
        if timeout(FLUSH_LIMIT, both).await.is_err() {
            tracing::error!("the volume has not taken the writes that are only in memory");
        }
    }
}

impl Probed for Node {
    fn metrics(&self) -> &Registry {
        self.metrics.cache_used_bytes.set(self.cache.used_bytes() as i64);
        self.metrics.cache_directory_bytes.set(self.cache.page_table_bytes() as i64);
        self.metrics.cache_duplicate_bytes.set(self.cache.duplicate_bytes() as i64);
        self.metrics.set_eviction(self.cache.eviction());
        self.metrics.lease_valid.set(self.log.lease.is_valid().into());
        self.metrics.volume_full.set(self.owner.space.is_short().into());
        self.metrics.buffer_used_bytes.set(self.buckets.committer.buffer.used_bytes() as i64);
        self.metrics.buckets.set(self.buckets.count() as i64);
        self.metrics.search_bytes.set(self.search.used_bytes() as i64);
        self.metrics.set_search_keys(self.search.states());
        self.metrics.renames.set(self.buckets.rules().renames.count() as i64);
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
        if !self.has_settled.load(Ordering::Relaxed) && !self.buckets.have_settled() {
            return Some(
                self.buckets.problem().unwrap_or_else(|| "taking its share of the buckets".into()),
            );
        }
        self.has_settled.store(true, Ordering::Relaxed);
        None
    }
}

impl Inspected for Node {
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
            problem: self.log.problem.get().or_else(|| self.buckets.problem()),
            lack_of_room: self.owner.space.shortage().map(|full| full.to_string()),
            table_version: table.version,
            volume: self.control.volume.0,
            buckets: table.share_of(self.id()) as u32,
            drain: self.owner.draining.progress(),
            sees_leader: self.membership.has_leader(),
            eviction: Some(wire::Eviction::from(self.cache.eviction()).into()),
            search_keys: (self.buckets.count() > 0)
                .then(|| SearchKeys { keys: self.buckets.rules().search_keys.clone() }),
            general: self.traits.access == Access::General,
            machine: self.traits.machine.clone(),
            ..InspectResponse::default()
        }
    }
}
