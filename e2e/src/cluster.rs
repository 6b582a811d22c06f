//! A cluster under `atoll up`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, bail};
use atoll_api::{Durability, Eviction};
use atoll_client::{Client, ClusterStatus};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{PortBlock, until};

/// Names an S3 server with a bucket `atoll`. `e2e/s3/run` sets it.
const S3_ENDPOINT_VARIABLE: &str = "ATOLL_TEST_S3_ENDPOINT";

/// What kind of cluster to run.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The `atoll` binary.
    pub program: PathBuf,
    /// How many nodes.
    pub nodes: usize,
    /// Their group's `maxReplicas`.
    pub max_nodes: Option<usize>,
    /// How many more nodes there are with general access, in the group `spot`.
    pub general_nodes: usize,
    /// How many members the remote group `far` has.
    pub remote_nodes: usize,
    /// The coordinator's `migration`, as YAML on one line.
    pub migration: String,
    /// The `memory` of each.
    pub memory: String,
    /// The `cacheSize` of each.
    pub cache_size: Option<String>,
    /// The `eviction` of the first group.
    pub eviction: Eviction,
    /// The volume's `searchKeys`, as YAML on one line.
    pub search_keys: String,
    /// The volume's `durability`.
    pub durability: Durability,
    /// The volume's `allowFlush`.
    pub allow_flush: bool,
    /// The `leaseDuration`.
    pub lease: String,
    /// The S3 server to keep the volume on. Unset: a folder.
    pub s3_endpoint: Option<String>,
    /// The volume's `sizeLimit`.
    pub size_limit: Option<String>,
}

impl Setup {
    /// The quickstart, on S3 if the environment names a server. Ownership does not follow use, so
    /// that a test can go through one node and know who owns what.
    pub fn new(program: impl Into<PathBuf>) -> Self {
        Self {
            program: program.into(),
            nodes: 3,
            max_nodes: None,
            general_nodes: 0,
            remote_nodes: 0,
            migration: "{followUse: false}".into(),
            memory: "256Mi".into(),
            cache_size: None,
            eviction: Eviction::default(),
            search_keys: "[]".into(),
            durability: Durability::default(),
            allow_flush: false,
            lease: "2s".into(),
            s3_endpoint: std::env::var(S3_ENDPOINT_VARIABLE).ok(),
            size_limit: None,
        }
    }

    /// Starts a cluster on a new volume, and waits until it is ready.
    pub async fn start(self) -> anyhow::Result<Cluster> {
        let mut cluster = self.prepare()?;
        cluster.start().await?;
        Ok(cluster)
    }

    /// Makes a cluster's folder and claims its ports, and starts nothing.
    pub fn prepare(self) -> anyhow::Result<Cluster> {
        let dir = tempfile::Builder::new().prefix("atoll-").rand_bytes(12).tempdir()?;
        Ok(Cluster { setup: self, up: None, dir, ports: PortBlock::claim()? })
    }

    fn manifest(&self, prefix: &str) -> String {
        let Self { nodes, general_nodes, remote_nodes, migration, memory, lease, .. } = self;
        let place = self.s3_endpoint.as_ref().map_or(String::new(), |endpoint| {
            format!(", s3: {{bucket: atoll, prefix: '{prefix}', endpoint: '{endpoint}'}}")
        });
        let limit =
            self.size_limit.as_ref().map_or(String::new(), |size| format!(", sizeLimit: {size}"));
        let volume = format!(
            "{{durability: {:?}, searchKeys: {}, allowFlush: {}{place}{limit}}}",
            self.durability, self.search_keys, self.allow_flush
        );
        let cache =
            self.cache_size.as_ref().map_or(String::new(), |size| format!(", cacheSize: {size}"));
        let resource = |kind, name, spec| {
            format!(
                "---\napiVersion: atoll.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n"
            )
        };
        let group = |name, own| {
            resource(
                "BuddyGroup",
                name,
                format!("{{coordinator: test, {own}, memory: {memory}{cache}}}"),
            )
        };
        let most = self.max_nodes.unwrap_or(*nodes);
        let coordinator =
            format!("{{volume: test, leaseDuration: {lease}, migration: {migration}}}");
        resource("StorageVolume", "test", volume)
            + &resource("Coordinator", "test", coordinator)
            + &group(
                "test",
                format!("replicas: {nodes}, maxReplicas: {most}, eviction: {}", self.eviction),
            )
            + &group("spot", format!("replicas: {general_nodes}, access: General"))
            + &group("far", format!("replicas: {remote_nodes}, role: Remote"))
    }
}

/// A cluster, which may be stopped and started again on the same volume.
pub struct Cluster {
    /// What the next start runs.
    pub setup: Setup,
    up: Option<Child>,
    dir: TempDir,
    ports: PortBlock,
}

impl Cluster {
    /// The `--dir` of `atoll up`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A place for files beside the cluster's volume, which has the name `volume`, as arguments of
    /// `atoll`.
    pub fn place(&self, name: &str) -> Vec<String> {
        let Some(endpoint) = &self.setup.s3_endpoint else {
            return vec![self.dir().join(name).display().to_string()];
        };
        let prefix = self.dir().file_name().unwrap_or_default().display();
        let suffix = if name == "volume" { String::new() } else { format!("-{name}") };
        vec![format!("s3://atoll/{prefix}{suffix}"), format!("--s3-endpoint={endpoint}")]
    }

    /// The address that answers while any node is up.
    pub fn endpoint(&self) -> String {
        format!("127.0.0.1:{}", self.ports.first)
    }

    /// The same for the Redis protocol.
    pub fn redis_endpoint(&self) -> String {
        format!("127.0.0.1:{}", self.ports.first + 1)
    }

    /// The metrics address of `atoll up` itself.
    pub fn up_metrics(&self) -> String {
        format!("127.0.0.1:{}", self.ports.first + 2)
    }

    /// The process id of `atoll up`.
    pub fn up_pid(&self) -> anyhow::Result<u32> {
        Ok(self.up.as_ref().context("the cluster is not running")?.id())
    }

    /// All that `atoll up` has printed since it was last started.
    pub fn output(&self) -> String {
        fs::read_to_string(self.dir().join("output")).unwrap_or_default()
    }

    /// An `atoll` command that talks to this cluster.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.setup.program);
        command.env("ATOLL_ENDPOINT", self.endpoint()).stdin(Stdio::null());
        command
    }

    /// A client that sends requests to their owners.
    pub async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(self.endpoint()).await?)
    }

    /// Writes the file of `atoll up` from the setup, and returns its path.
    pub fn write_manifest(&self) -> anyhow::Result<PathBuf> {
        let (path, prefix) = (self.dir().join("cluster.yaml"), self.dir().file_name());
        fs::write(&path, self.setup.manifest(&prefix.unwrap_or_default().to_string_lossy()))?;
        Ok(path)
    }

    /// Starts `atoll up`, and waits until it says that it is ready. If it ends instead, the error
    /// has what it printed.
    pub async fn start(&mut self) -> anyhow::Result<()> {
        let manifest = self.write_manifest()?;
        let output = File::create(self.dir().join("output"))?;
        let mut command = self.command();
        command.arg("up").arg("-f").arg(manifest).arg("--dir").arg(self.dir());
        command
            .arg(format!("--port={}", self.ports.first))
            .stdout(output.try_clone()?)
            .stderr(output);
        self.up = Some(
            command
                .spawn()
                .with_context(|| format!("cannot run {}", self.setup.program.display()))?,
        );

        let is_ready = until("the cluster is ready", async || {
            let has_ended = self.up.as_mut()?.try_wait().ok()?.is_some();
            (has_ended || self.output().contains("Atoll is ready")).then_some(!has_ended)
        });
        if !is_ready.await.with_context(|| self.output())? {
            self.up = None;
            bail!("`atoll up` ended: {}", self.output());
        }
        Ok(())
    }

    /// Stops the cluster and starts it again. All data is then flushed, and none is in memory.
    pub async fn restart(&mut self) -> anyhow::Result<()> {
        self.end(Signal::SIGTERM)?;
        self.start().await
    }

    /// Waits until every process is ready, one coordinator leads, and every home node has buckets.
    pub async fn settled(&self) -> anyhow::Result<ClusterStatus> {
        let client = self.client().await?;
        let is_settled = |status: &ClusterStatus| {
            let shares =
                || status.nodes.iter().filter(|node| !node.remote).map(|node| node.buckets);
            status.nodes.len() == self.setup.nodes + self.setup.remote_nodes
                && status.nodes.iter().all(|node| node.ready)
                && status.coordinators.iter().all(|coordinator| coordinator.ready)
                && status.coordinators.iter().any(|coordinator| coordinator.leader)
                && shares().sum::<u32>() >= 16
                && shares().all(|share| share > 0)
        };
        until("the cluster has settled", async || client.status().await.ok().filter(is_settled))
            .await
    }

    /// Sends SIGKILL to `atoll up` and to all its processes, so that none gets to do anything.
    pub async fn kill_all(&mut self) -> anyhow::Result<()> {
        let status = self.settled().await?;
        let children =
            status.nodes.iter().map(|n| n.pid).chain(status.coordinators.iter().map(|c| c.pid));
        // Frozen first, or `atoll up` would restart them, or they would see it go.
        signal(self.up_pid()?, Signal::SIGSTOP)?;
        children.into_iter().try_for_each(|pid| signal(pid, Signal::SIGKILL))?;
        self.end(Signal::SIGKILL)?;
        self.until_ports_are_free().await
    }

    /// Sends a signal to `atoll up` and waits for it to end. Returns whether it exited with 0.
    pub fn end(&mut self, how: Signal) -> anyhow::Result<bool> {
        signal(self.up_pid()?, how)?;
        Ok(self.up.take().context("the cluster is not running")?.wait()?.success())
    }

    /// Waits until no process of the cluster listens any more.
    pub async fn until_ports_are_free(&self) -> anyhow::Result<()> {
        let is_free = |port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
        let ports = self.ports.first..self.ports.first + 100;
        until("all processes have ended", async || ports.clone().all(is_free).then_some(())).await
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.end(Signal::SIGTERM);
        if std::thread::panicking() {
            self.dir.disable_cleanup(true);
            eprintln!(
                "the cluster's logs are in {}; it printed:\n{}",
                self.dir().display(),
                self.output()
            );
        }
    }
}

/// Sends a signal to one process.
pub fn signal(pid: u32, signal: Signal) -> anyhow::Result<()> {
    kill(Pid::from_raw(pid.try_into()?), signal)
        .with_context(|| format!("cannot signal process {pid}"))
}
