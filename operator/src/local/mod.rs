//! The back end of `atoll up`: each process is a child of this one, on loopback.

mod child;
mod edits;
mod error;
mod event;
mod front_door;
mod migrator;
mod ports;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use atoll_api::resources::S3Spec;
use atoll_api::{S3Location, VolumeLocation};
use atoll_runtime::Metrics;
use atoll_server::probes::{self, Probed};
use futures::future::join_all;
use prometheus::{IntCounter, Registry};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use self::child::{Child, volume_arguments};
use self::edits::Edits;
pub use self::error::UpError;
pub use self::event::Event;
use self::migrator::Migrator;
use self::ports::{Addresses, Ports};
use crate::decide::{Action, Observed, decide};
use crate::manifest::Overrides;
use crate::resolve::{Cluster, Process};
use crate::sizing::{self, Measure};

/// How often the children are looked at. It is also how long a death can go unnoticed.
const TICK: Duration = Duration::from_millis(25);
/// The front door opens once the cluster is ready, so that the first request finds it whole.
/// After this long it opens to whichever nodes there are.
const OPEN_ANYWAY: Duration = Duration::from_secs(15);

/// Where and how to run a cluster.
pub struct Options {
    /// The `atoll` binary.
    pub program: PathBuf,
    /// Holds `volume` and `logs`.
    pub dir: PathBuf,
    /// The first of the hundred ports to use.
    pub port: u16,
    /// The file that the cluster came from, and the flags that go before it. An edit of `eviction` or `searchKeys`
    /// in it takes effect at once.
    pub file: Option<(PathBuf, Overrides)>,
}

/// A cluster on this machine. Its processes end when this is dropped, or when this process ends.
pub struct LocalCluster {
    cluster: Cluster,
    options: Options,
    volume: VolumeLocation,
    ports: Ports,
    children: BTreeMap<String, Child>,
    /// The nodes that the front door may send connections to.
    backends: watch::Sender<Vec<Addresses>>,
    probe: Arc<Probe>,
    migrator: Migrator,
    edits: Option<Edits>,
    has_room: bool,
    _lock: File,
}

struct Probe {
    metrics: Metrics,
    restarts: IntCounter,
    ready: watch::Sender<bool>,
}

impl Probed for Probe {
    fn metrics(&self) -> &Registry {
        &self.metrics.0
    }

    fn unready(&self) -> Option<String> {
        (!*self.ready.borrow()).then(|| "a process of the cluster is not ready".into())
    }
}

impl LocalCluster {
    /// Checks the ports and the directory, and starts nothing yet.
    pub async fn prepare(mut cluster: Cluster, options: Options) -> Result<Self, UpError> {
        let edits = options.file.clone().map(|file| Edits::new(file, cluster.clone()));
        let ports = Ports::assign(options.port, &cluster)?;
        let mut spare = ports.spare();
        for set in &mut cluster.sets {
            set.max_replicas = set.max_replicas.min(set.replicas + spare);
            spare -= set.max_replicas - set.replicas;
        }
        let front_door = bind(ports.front_door)?;
        let redis_door = bind(ports.redis_door)?;
        let own_port = bind(ports.own_metrics)?;
        for address in ports.of_children() {
            bind(address)?;
        }

        let lock = lock(&options.dir)?;
        let volume = match cluster.volume.s3.clone() {
            Some(S3Spec { bucket, prefix, region, endpoint, instance_role, .. }) => {
                VolumeLocation::S3(S3Location { bucket, prefix, region, endpoint, instance_role })
            }
            None => VolumeLocation::Folder(options.dir.join("volume")),
        };

        let metrics = Metrics::default();
        let restarts = metrics
            .counter("atoll_restarts_total", "Processes that were started again after they ended.");
        let probe = Arc::new(Probe { metrics, restarts, ready: watch::Sender::default() });
        let backends = watch::Sender::default();
        tokio::spawn(front_door::serve(front_door, backends.subscribe(), |node| node.grpc));
        tokio::spawn(front_door::serve(redis_door, backends.subscribe(), |node| node.resp));
        tokio::spawn(probes::serve(own_port, probe.clone()));
        Ok(Self {
            cluster,
            options,
            volume,
            ports,
            children: BTreeMap::new(),
            backends,
            probe,
            migrator: Migrator::default(),
            edits,
            has_room: true,
            _lock: lock,
        })
    }

    /// The address that answers while any node is up.
    pub fn endpoint(&self) -> SocketAddr {
        self.ports.front_door
    }

    /// The same for the Redis protocol.
    pub fn redis_endpoint(&self) -> SocketAddr {
        self.ports.redis_door
    }

    /// Where the data rests.
    pub fn volume(&self) -> &VolumeLocation {
        &self.volume
    }

    /// Keeps the cluster running. Returns only if it never came up.
    pub async fn run(&mut self, mut tell: impl FnMut(Event)) -> UpError {
        let (began, mut has_been_ready, mut told_loss) = (Instant::now(), false, None);
        loop {
            let mut observed = Vec::new();
            for (name, child) in &mut self.children {
                observed.push((name.clone(), child.observe(&mut tell)));
                if let Some(how) = child.cannot_start().filter(|_| !has_been_ready) {
                    return UpError::Start { name: name.clone(), how };
                }
            }

            for outcome in self.edits.iter_mut().flat_map(|edits| edits.apply(&mut self.cluster)) {
                tell(Event::Edited(outcome));
            }
            let actions = decide(&self.cluster, &observed);
            let can_search =
                !actions.iter().any(|action| matches!(action, Action::SetSearchKeys(_)));
            for action in actions {
                if let Err(error) = self.apply(action) {
                    return error;
                }
            }

            for (name, _) in self.children.extract_if(.., |_, child| child.is_over()) {
                self.ports.release(&name);
            }
            self.follow_plans(&observed, &mut tell);
            if let Some(loss) = self.children.values().find_map(Child::last_loss)
                && told_loss.replace(loss.clone()).as_ref() != Some(&loss)
            {
                tell(Event::Loss(loss.to_string()));
            }

            let is_ready = self.children.values().all(Child::is_ready);
            self.probe.ready.send_replace(is_ready);
            let is_home_ready =
                self.children.values().all(|c| c.is_ready() || c.process.set.is_remote());
            if has_been_ready || is_home_ready || began.elapsed() > OPEN_ANYWAY {
                self.update_backends();
            }
            if is_ready && can_search && !std::mem::replace(&mut has_been_ready, true) {
                tell(Event::Ready);
            }
            sleep(TICK).await;
        }
    }

    /// Ends every process and waits for it. All that they acknowledged is then on the volume.
    pub async fn stop(mut self) {
        join_all(self.children.values_mut().map(Child::stop)).await;
    }

    fn apply(&mut self, action: Action) -> Result<(), UpError> {
        match action {
            Action::Start(process) => self.start(&process)?,
            Action::ReportGone(name, node) => {
                self.children.entry(name).and_modify(Child::mark_reported);
                let coordinators =
                    self.children.values().filter(|child| !child.process.set.is_nodes());
                coordinators.for_each(|coordinator| coordinator.tell_gone(node));
            }
            Action::Drain(name, reason) => self.children[&name].set_drain(Some(reason)),
            Action::Restore(name) => self.children[&name].set_drain(None),
            Action::SetEviction(name, eviction) => self.children[&name].set_eviction(eviction),
            Action::SetSearchKeys(name) => {
                self.children[&name].set_search_keys(self.cluster.search_keys.clone());
            }
            Action::Stop(name) => _ = self.children.entry(name).and_modify(Child::dismiss),
        }
        Ok(())
    }

    fn follow_plans(&mut self, observed: &[(String, Observed)], tell: &mut impl FnMut(Event)) {
        let leads = |(_, state): &&(String, _)| matches!(state, Observed::Running(p) if p.leads);
        let leader = observed.iter().find(leads).map(|(name, _)| self.children[name].peer.clone());
        let policy = || sizing::policy(&self.cluster, observed);
        let Some((plan, leader)) = self.migrator.poll(leader.as_ref(), policy, tell).zip(leader)
        else {
            return;
        };
        if std::mem::replace(&mut self.has_room, plan.no_room.is_none()) {
            plan.no_room.iter().for_each(|why| tell(Event::NoRoom(why.clone())));
        }
        for Measure { action, why } in sizing::choose(&self.cluster, observed, plan) {
            match action {
                sizing::Action::Migrate { source, reason, moves } => {
                    self.migrator.migrate(leader.clone(), source, reason, moves, why);
                }
                sizing::Action::SetAdded { group, added } => {
                    let mut sets = self.cluster.sets.iter_mut();
                    if let Some(set) = sets.find(|set| set.is_nodes() && set.resource == group) {
                        set.added = added;
                        tell(Event::Resized { group, nodes: set.wanted(), why });
                    }
                }
            }
        }
    }

    fn start(&mut self, process: &Process) -> Result<(), UpError> {
        if let Some(child) =
            self.children.get_mut(&process.name).filter(|child| !child.is_dismissed())
        {
            self.probe.restarts.inc();
            child.restart();
            return Ok(());
        }
        let log = self.options.dir.join("logs").join(format!("{}.log", process.name));
        let addresses = self.ports.claim(&process.name);
        let upstream = match process.set.is_remote() {
            true => vec![format!("--home={}", self.ports.front_door).into()],
            false => volume_arguments(&self.volume),
        };
        let (program, environment) =
            (&self.options.program, self.cluster.environment(&process.set));
        let child = Child::start(process.clone(), program, addresses, upstream, environment, log)?;
        self.children.insert(process.name.clone(), child);
        Ok(())
    }

    /// The ready home nodes, or else those that at least answer, since they can say what is wrong.
    fn update_backends(&self) {
        let nodes = || {
            self.children
                .values()
                .filter(|child| child.process.set.is_home() && !child.is_dismissed())
        };
        let mut backends =
            Vec::from_iter(nodes().filter(|node| node.is_ready()).map(|node| node.addresses));
        if backends.is_empty() {
            backends.extend(nodes().filter(|node| node.answers()).map(|node| node.addresses));
        }
        self.backends.send_if_modified(|old| std::mem::replace(old, backends.clone()) != backends);
    }
}

fn bind(address: SocketAddr) -> Result<TcpListener, UpError> {
    atoll_server::access::listen(address).map_err(|cause| UpError::Port { address, cause })
}

/// Two clusters on one volume would be safe, but would evict each other's nodes without end.
fn lock(dir: &Path) -> Result<File, UpError> {
    let unusable = |cause| UpError::File { path: dir.to_owned(), cause };
    fs::create_dir_all(dir.join("logs")).map_err(unusable)?;
    let file = File::create(dir.join("lock")).map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(UpError::DirInUse(dir.to_owned())),
        Err(TryLockError::Error(cause)) => Err(unusable(cause)),
    }
}
