//! Processes in simulated time. Each has a runtime of its own with a paused clock, and the world
//! steps them in turn. A crash drops the runtime, and a pause stops stepping it.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::ReportGoneRequest;
use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::quantity::ByteSize;
use atoll_api::{Durability, Eviction};
use atoll_coordinator::Coordinator;
pub(crate) use atoll_e2e::workloads::LEASE;
use atoll_e2e::workloads::Site;
use atoll_node::{Node, NodeConfig, RedisListener, RemoteConfig, RemoteNode};
use atoll_placement::Contact;
use atoll_runtime::budget::{Budget, Packing};
use atoll_server::access::Credentials;
use atoll_server::probes::Probed;
use atoll_store::Volume;
use futures::executor::block_on;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tracing_subscriber::fmt::format::Writer;

use crate::machine;
use crate::network::Network;
use crate::store::{Faults, FaultyStore};

pub(crate) const NODES: [&str; 3] = ["node-0:1", "node-1:1", "node-2:1"];
pub(crate) const COORDINATORS: [&str; 2] = ["coordinator-0:1", "coordinator-1:1"];
/// A remote group with `Session`, and the address that leads to any of it.
pub(crate) const FAR: [&str; 3] = ["far-0:1", "far-1:1", "far-2:1"];
pub(crate) const ANY_FAR: &str = "far:1";
/// A remote group of one that is linearizable.
pub(crate) const STRICT: &str = "strict-0:1";
const HOME: &str = "home:1";
/// The clients and the operator. No fault touches them or their links.
pub(crate) const OUTSIDE: &str = "outside:1";
/// About the time that a message takes.
const TICK: Duration = Duration::from_millis(2);

pub(crate) fn redis_address(host: &str) -> String {
    host.replace(":1", ":6379")
}

/// One start of a process.
struct Life {
    runtime: Runtime,
    /// What its clock showed when the world's showed zero, plus `born`.
    origin: Instant,
    born: Duration,
    main: JoinHandle<()>,
    node: Arc<Mutex<Option<Arc<Node>>>>,
    /// Set once it has been told to stop.
    leaving: Option<JoinHandle<()>>,
}

impl Life {
    fn new<F: Future<Output = ()> + Send + 'static>(
        born: Duration,
        main: impl FnOnce(Arc<Mutex<Option<Arc<Node>>>>) -> F,
    ) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let node = Arc::new(Mutex::default());
        let (origin, main) =
            (runtime.block_on(async { Instant::now() }), runtime.spawn(main(node.clone())));
        Self { runtime, origin, born, main, node, leaving: None }
    }

    /// Runs until `now`. Time that it was paused for passes first, with no task running.
    fn step(&self, now: Duration) {
        self.runtime.block_on(async {
            let now = self.origin + (now - self.born);
            let missed = now.saturating_duration_since(Instant::now() + TICK);
            if !missed.is_zero() {
                tokio::time::advance(missed).await;
            }
            tokio::time::sleep_until(now).await;
        });
    }
}

pub(crate) struct Host {
    pub(crate) address: &'static str,
    pub(crate) storage: Arc<Mutex<Faults>>,
    pub(crate) paused: bool,
    /// Keeps it from being started again.
    pub(crate) down: bool,
    eviction: Eviction,
    life: Option<Life>,
}

impl Host {
    fn new(address: &'static str, seed: u64) -> Self {
        let storage = Arc::new(Mutex::new(Faults::new(seed)));
        // The volume of every other world is a local disk.
        storage.lock().is_local = seed / 100 % 2 == 1;
        // In half of the worlds all nodes have the default, and in the others three policies mix.
        let any = Eviction::ALL.get(seed as usize / 100 % 4 * 3 + seed as usize % 3);
        let eviction = any.copied().unwrap_or_default();
        Self { address, storage, paused: false, down: false, eviction, life: None }
    }

    pub(crate) fn crash(&mut self) {
        self.life = None;
    }

    /// Does to a node what SIGTERM would.
    pub(crate) fn stop(&mut self) {
        let Some(life) = &mut self.life else { return };
        let Some(node) = life.node.lock().clone() else { return };
        life.leaving = Some(life.runtime.spawn(async move { node.leave(LEASE / 8).await }));
    }

    fn node<T>(&self, ask: impl FnOnce(&Node) -> T) -> Option<T> {
        let life = self.life.as_ref()?;
        let _clock = life.runtime.enter();
        life.node.lock().as_deref().map(ask)
    }
}

pub(crate) struct World {
    seed: u64,
    durability: Durability,
    pub(crate) now: Duration,
    pub(crate) network: Network,
    pub(crate) hosts: Vec<Host>,
    pub(crate) files: Arc<InMemory>,
    outside: Life,
}

impl World {
    /// A cluster whose nodes are all ready.
    pub(crate) fn start(seed: u64) -> Self {
        Self::with_durability(seed, Durability::Volume)
    }

    pub(crate) fn with_durability(seed: u64, durability: Durability) -> Self {
        Self::over(Vec::new(), seed, durability)
    }

    /// One whose volume begins with these files.
    pub(crate) fn over(contents: Vec<(Path, Vec<u8>)>, seed: u64, durability: Durability) -> Self {
        let mut world = Self::unstarted(contents, seed, durability);
        while world.hosts[..NODES.len()].iter().any(|host| host.node(Probed::unready) != Some(None))
        {
            assert!(world.now < LEASE * 10, "the cluster did not come up");
            world.step();
        }
        world
    }

    /// The same before any process has started.
    pub(crate) fn unstarted(
        contents: Vec<(Path, Vec<u8>)>,
        seed: u64,
        durability: Durability,
    ) -> Self {
        // A thread's first hash map draws the keys of all later ones, so none may precede the boot.
        std::thread::spawn(show_logs).join().unwrap();
        machine::boot(seed);
        let files = Arc::new(InMemory::new());
        for (path, content) in contents {
            block_on(files.put(&path, content.into())).unwrap();
        }
        let host = |(index, address)| Host::new(address, seed * 100 + index);
        Self {
            seed,
            durability,
            now: Duration::ZERO,
            network: Network::default(),
            hosts: (0..).zip(NODES.into_iter().chain(COORDINATORS)).map(host).collect(),
            files,
            outside: Life::new(Duration::ZERO, |_| std::future::pending()),
        }
    }

    /// Adds both remote groups.
    pub(crate) fn with_remote_groups(mut self) -> Self {
        self.network.add_service(HOME, &NODES);
        self.network.add_service(ANY_FAR, &FAR);
        self.hosts.extend(FAR.into_iter().chain([STRICT]).map(|address| Host::new(address, 0)));
        self.run_for(LEASE / 4);
        self
    }

    /// The cluster as the outside host reaches it.
    pub(crate) fn site(&self) -> Site {
        Site {
            dialer: self.network.dialer(OUTSIDE),
            nodes: NODES.map(Into::into).into(),
            coordinators: COORDINATORS.map(Into::into).into(),
            far: ANY_FAR.into(),
            strict: STRICT.into(),
            redis: NODES.into_iter().chain([FAR[0], STRICT]).map(redis_address).collect(),
            seed: self.seed,
            ..Site::default()
        }
    }

    /// The files below a folder of the volume.
    pub(crate) fn files_in(&self, folder: &str) -> Vec<Path> {
        let files = self.files.list(Some(&folder.into())).map_ok(|file| file.location);
        block_on(files.try_collect()).unwrap()
    }

    /// Lets messages on different connections overtake each other from here on.
    pub(crate) fn shuffle_messages(&self) {
        let (network, mut rng) = (self.network.clone(), StdRng::seed_from_u64(self.seed));
        self.spawn(async move {
            loop {
                network.shuffle(rng.random());
                let pause_ms = if rng.random_bool(0.002) { 300 } else { 6 };
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
            }
        });
    }

    /// Starts a task on the outside host.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.outside.runtime.spawn(task)
    }

    /// Runs the world until a task on the outside host is done.
    pub(crate) fn finish<T: Send + 'static>(
        &mut self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let task = self.spawn(task);
        self.run_until("the task is done", Duration::from_secs(300), || task.is_finished());
        self.outside.runtime.block_on(task).unwrap()
    }

    /// The same for one that cannot be spawned. It advances once a step.
    pub(crate) fn finish_here<T>(&mut self, task: impl Future<Output = T>) -> T {
        let mut task = std::pin::pin!(task);
        loop {
            match self.outside.runtime.block_on(futures::future::poll_immediate(&mut task)) {
                Some(result) => return result,
                None => self.step(),
            }
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step();
        }
    }

    pub(crate) fn run_until(&mut self, what: &str, limit: Duration, done: impl Fn() -> bool) {
        let end = self.now + limit;
        while !done() {
            assert!(self.now < end, "timed out waiting until {what}");
            self.step();
        }
    }

    /// Ends every fault.
    pub(crate) fn heal(&mut self) {
        self.network.heal();
        for host in &mut self.hosts {
            (host.paused, host.down) = (false, false);
            host.storage.lock().heal();
        }
    }

    /// Does as an operator would that takes a node's pod for gone, rightly or not.
    pub(crate) fn report_gone(&self, host: usize) {
        let Some(node) = self.hosts[host].node(|node| node.id().0) else { return };
        for coordinator in COORDINATORS {
            let dialer = self.network.dialer(OUTSIDE);
            self.spawn(async move {
                let mut coordinator =
                    CoordinatorClient::new(dialer.channel(coordinator, LEASE).unwrap());
                coordinator.report_gone(ReportGoneRequest { node }).await
            });
        }
    }

    fn step(&mut self) {
        self.now += TICK;
        machine::set_uptime(self.now);
        self.outside.step(self.now);
        for host in self.hosts.iter_mut().filter(|host| !host.paused && !host.down) {
            let life = host.life.get_or_insert_with(|| {
                let store = FaultyStore { files: self.files.clone(), faults: host.storage.clone() };
                Life::new(self.now, |node| {
                    process(
                        host.address,
                        self.network.clone(),
                        store,
                        host.eviction,
                        self.durability,
                        node,
                    )
                })
            });
            life.step(self.now);
            if life.main.is_finished() {
                life.runtime.block_on(&mut life.main).expect("a process panicked");
                host.crash();
            } else if life.leaving.as_ref().is_some_and(JoinHandle::is_finished) {
                host.crash();
            }
        }
    }
}

fn show_logs() {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_env("ATOLL_LOG") {
        let uptime: fn(&mut Writer) -> _ = |line| write!(line, "{:>8.3?}", machine::uptime());
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_timer(uptime);
        let _ = logs.with_test_writer().try_init();
    }
}

async fn process(
    address: &'static str,
    network: Network,
    store: FaultyStore,
    eviction: Eviction,
    durability: Durability,
    handle: Arc<Mutex<Option<Arc<Node>>>>,
) {
    let contact = Contact { name: address.into(), grpc: address.into(), ..Contact::default() };
    let dialer = network.dialer(address);
    let redis = || RedisListener::plain(network.sockets(&redis_address(address)));
    // A small cache, so that pages are evicted and forwarded.
    let budget = Budget::new(ByteSize::mebibytes(64), Some(ByteSize::mebibytes(1))).unwrap();
    // And small packs, so that cells are packed, reshaped and unpacked.
    let packing = Packing { flush_rows: 1, cell_rows: 1, pack_bytes: 512 };
    let budget = Budget { packing, ..budget };
    if FAR.contains(&address) || address == STRICT {
        let config = RemoteConfig {
            contact,
            group: address[..address.len() - 4].into(),
            home: HOME.into(),
            is_linearizable: address == STRICT,
            lease: LEASE,
            budget,
            credentials: Credentials::default(),
        };
        let node = RemoteNode::new(config, dialer).unwrap();
        tokio::spawn(node.clone().serve_redis(redis()));
        node.run(network.listen(address).boxed()).await;
        return;
    }
    let run = async {
        let mut volume = Volume::over(Arc::new(store.clone())).await?;
        if store.faults.lock().is_local {
            volume = volume.on_local_disk(Arc::new(store));
        }
        if COORDINATORS.contains(&address) {
            return Ok(Coordinator::open(contact, LEASE, volume, dialer, Credentials::default())
                .await?
                .run(network.listen(address))
                .await);
        }
        let node = Node::open(
            NodeConfig {
                contact,
                group: "home".into(),
                lease: LEASE,
                budget,
                eviction,
                access: Default::default(),
                starts_idle: false,
                durability,
                machine: None,
                size_limit_bytes: None,
                allows_flush: false,
                credentials: Credentials::default(),
            },
            volume,
            dialer,
        )
        .await?;
        *handle.lock() = Some(node.clone());
        tokio::spawn(node.clone().serve_redis(redis()));
        Ok::<_, atoll_store::StorageError>(node.run(network.listen(address).boxed()).await)
    };
    if run.await.is_err() {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
