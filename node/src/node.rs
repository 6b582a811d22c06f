//! Puts a node together from its parts, and runs them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use atoll_api::limits::MAX_WATCHES;
use atoll_api::net::Dialer;
use atoll_api::{Durability, Eviction};
use atoll_placement::{Access, Contact, Member, MoveReason, NodeId, Stance};
use atoll_runtime::budget::Budget;
use atoll_runtime::lease::Timing;
use atoll_server::access::{Credentials, Inbound};
use atoll_server::probes::Probed;
use atoll_server::{Control, Shutdown, Stopped};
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
use crate::departure::leave_table;
use crate::grpc::serve_node;
use crate::intake::Intake;
use crate::keepers::{Keeper, Sender, Traits};
use crate::lease_thread;
use crate::membership::Membership;
use crate::metrics::NodeMetrics;
use crate::objects::Objects;
use crate::owner::{Buckets, DirectoryRequests, Owner, keep_room};
use crate::redis::{HomeBackend, Port, RedisListener, accept_connections};
use crate::router::Router;
use crate::services::Services;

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
    redis: Arc<Port>,
    durability: Durability,
    /// Ends the task that sends its commits to keepers.
    unkept: CancellationToken,
    sending: TaskTracker,
    /// The volume, over connections that only the log uses.
    log_volume: Volume,
    services: Arc<Services>,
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
        let (directory_requests, requests) = DirectoryRequests::channel();
        let buckets = Arc::new(Buckets::new(
            router.clone(),
            volume.clone(),
            committer.clone(),
            metrics.owner_steps.clone(),
            directory_requests,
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
            requests,
            &budget,
            metrics.clone(),
            allows_flush,
        );
        let redis = Port::new(&budget, control.credentials.clone(), metrics.clone());
        let services = Arc::new(Services {
            objects,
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
            intake: Intake::new(&budget, budget.intake_bytes),
            watch_permits: Arc::new(Semaphore::new(MAX_WATCHES)),
            has_first_share: AtomicBool::new(false),
            _background: background,
            budget,
            router,
            control,
            volume,
            cache,
            owner,
            metrics,
            log,
        });
        let (unkept, sending) = (CancellationToken::new(), TaskTracker::new());
        Ok(Arc::new(Self { redis, durability, unkept, sending, log_volume, services }))
    }

    /// The id of this start.
    pub fn id(&self) -> NodeId {
        self.services.router.node
    }

    /// Serves the connections in `incoming`. The process should end when this returns, since
    /// parts of the node run on in the background.
    ///
    /// The future is boxed so that its code is compiled once, in this crate, and not in each
    /// caller.
    pub fn run(
        self: Arc<Self>,
        incoming: BoxStream<'static, Inbound>,
    ) -> BoxFuture<'static, Stopped> {
        self.serve(incoming).boxed()
    }

    async fn serve(self: Arc<Self>, incoming: BoxStream<'static, Inbound>) -> Stopped {
        let appender = Appender {
            log: self.services.log.clone(),
            volume: self.log_volume.clone(),
            node: self.id(),
            timing: self.services.router.timing,
            buffer_bytes: self.services.budget.buffer_bytes,
            writers: Handle::current(),
            metrics: self.services.metrics.log.clone(),
        };
        let membership = self.services.membership.clone();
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
        let membership = self.services.membership.clone();
        let membership = tokio::spawn(async move { membership.run().await });
        let cache = self.services.cache.clone();
        let cache = tokio::spawn(async move { cache.run().await });
        tokio::spawn(self.services.objects.request_server.clone().run());
        let decider = self.services.objects.decider.clone();
        let decider = tokio::spawn(async move { decider.run().await });
        let node = self.services.clone();
        let upkeep = tokio::spawn(async move {
            let room = keep_room(&node.owner, node.budget.buffer_bytes as u64);
            tokio::join!(
                node.objects.upkeep.run(),
                node.objects.replicas.run(),
                node.owner.resolver.run(),
                room
            )
        });
        if self.durability == Durability::Memory {
            let Services { router, control, log, traits, metrics, .. } = &*self.services;
            let sender = Sender {
                router: router.clone(),
                control: control.clone(),
                log: log.clone(),
                traits: traits.clone(),
                count: metrics.keepers.clone(),
            };
            self.sending.spawn(Arc::new(sender).run(self.unkept.clone()));
        }
        let stopped = tokio::select! {
            _ = upkeep => unreachable!("the upkeep runs for ever"),
            _ = decider => unreachable!("the decider runs for ever"),
            () = lease => Stopped::Evicted,
            _ = membership => Stopped::Evicted,
            _ = cache => unreachable!("the cache runs for ever"),
            () = self.services.owner.lifecycle.run() => unreachable!("the owner runs for ever"),
            stopped = serve_node(self.services.clone(), incoming) => stopped,
        };
        self.unkept.cancel();
        let _ = timeout(self.services.router.timing.request(), self.services.keeper.stop()).await;
        stopped
    }

    /// Gets every write onto the volume that is only in memory, its own and those that it keeps for
    /// others. Later ones wait for the volume. The node must be running meanwhile.
    pub async fn flush(&self) {
        self.unkept.cancel();
        self.sending.close();
        let both = async { tokio::join!(self.sending.wait(), self.services.keeper.stop()) };
        if timeout(FLUSH_LIMIT, both).await.is_err() {
            tracing::error!("the volume has not taken the writes that are only in memory");
        }
    }

    /// Hands the buckets over, serves for `linger` more, finishes its calls and leaves the table.
    /// The node must be running meanwhile. Whatever it cannot hand over in time fails over.
    pub async fn leave(&self, linger: Duration) {
        self.services.owner.draining.set(Some(MoveReason::Stop));
        match self.services.membership.is_member() {
            true => {
                _ = tokio::join!(self.flush(), leave_table(&self.services, &self.redis, linger))
            }
            false => self.flush().await,
        }
    }

    /// Serves the Redis protocol until the node leaves.
    pub fn serve_redis(self: Arc<Self>, listener: RedisListener) -> BoxFuture<'static, ()> {
        let (port, probed) = (self.redis.clone(), self.services.clone());
        let backend = move || HomeBackend::new(&self.services.objects);
        Box::pin(accept_connections(port, listener, probed, backend))
    }
}

impl Probed for Node {
    fn metrics(&self) -> &Registry {
        self.services.metrics()
    }

    fn is_stopping(&self) -> bool {
        self.services.is_stopping()
    }

    fn unready(&self) -> Option<String> {
        self.services.unready()
    }
}
