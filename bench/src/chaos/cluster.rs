//! The processes, with TLS, passwords and a user. One that ends is started again.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, ensure};
use atoll_api::internal::ReportGoneRequest;
use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::net::Dialer;
use atoll_api::password::Login;
use atoll_api::tls::{Connector, Identity};
use atoll_e2e::workloads::{LEASE, Site};
use atoll_e2e::{Authority, S3Proxy, Setup, signal};
use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::network::{GRPC_PORT, Network};
use crate::s3;

/// The hosts are the home nodes, the coordinators, and the members of two remote groups.
pub(super) const NODES: usize = 4;
pub(super) const COORDINATORS: std::ops::Range<usize> = NODES..NODES + 2;
const FAR: usize = COORDINATORS.end;
const STRICT: usize = FAR + 2;
pub(super) const HOSTS: usize = STRICT + 1;
const REDIS_PORT: u16 = 6379;
/// A user who may write this directory, and has its name as the password.
pub(super) const USER: &str = "ledger";

pub(super) struct Cluster {
    children: Vec<Option<Child>>,
    pub(super) site: Site,
    pub(super) proxy: S3Proxy,
    pub(super) network: Network,
    pub(super) folder: TempDir,
    program: PathBuf,
    clock_library: PathBuf,
}

pub(super) fn name(host: usize) -> String {
    match host {
        ..NODES => format!("node-{host}"),
        NODES..FAR => format!("coordinator-{}", host - NODES),
        FAR..STRICT => format!("far-{}", host - FAR),
        _ => "strict-0".into(),
    }
}

impl Cluster {
    pub(super) async fn start(setup: &Setup, seed: u64) -> anyhow::Result<Self> {
        let (server, clock_library) = (s3::server(setup)?, find_libfaketime()?);
        let (network, folder) =
            (Network::create(HOSTS)?, tempfile::Builder::new().prefix("atoll-chaos-").tempdir()?);
        let site = write_credentials(folder.path(), &network)?;
        let proxy = S3Proxy::start(network.outside().into(), server, seed).await?;
        let (children, program) =
            ((0..HOSTS).map(|_| None).collect(), setup.program.canonicalize()?);
        let mut cluster = Self { children, site, proxy, network, folder, program, clock_library };
        (0..HOSTS).try_for_each(|host| cluster.set_clock(host, 0))?;
        cluster.revive()?;
        Ok(cluster)
    }

    /// An `atoll` command that reaches the cluster.
    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(&self.folder).env("ATOLL_ENDPOINT", &self.site.nodes[0]);
        command.env("ATOLL_CA_FILE", "tls/ca.crt").env("ATOLL_SERVER_NAME", "chaos.test");
        command.env("ATOLL_PASSWORD", "clients").kill_on_drop(true);
        command
    }

    /// The volume, and the flag that names its server.
    pub(super) fn volume(&self) -> [String; 2] {
        let prefix = self.folder.path().file_name().unwrap_or_default().display();
        [format!("s3://atoll/{prefix}"), format!("--s3-endpoint={}", self.proxy.endpoint())]
    }

    /// Starts the processes that do not run. Fails if one has panicked.
    pub(super) fn revive(&mut self) -> anyhow::Result<()> {
        for host in 0..HOSTS {
            match self.children[host].as_mut().map(Child::try_wait).transpose()? {
                Some(None) => continue,
                Some(Some(status)) => {
                    ensure!(status.code() != Some(101), "{} has panicked", name(host))
                }
                None => {}
            }
            self.children[host] = Some(self.spawn(host)?);
        }
        Ok(())
    }

    fn spawn(&self, host: usize) -> anyhow::Result<Child> {
        let (own, mut command) = (self.network.address(host), Command::new("ip"));
        command.args(["netns", "exec", &self.network.namespace(host)]).arg(&self.program);
        let home = |node: usize| format!("--home={}", self.site.nodes[node]);
        match host {
            // Both kinds of durability are in use at once.
            ..NODES if host.is_multiple_of(2) => command.args(["node", "--durability=Memory"]),
            ..NODES => command.arg("node"),
            NODES..FAR => command.arg("coordinator"),
            FAR..STRICT => command.args(["remote", "--group=far", &home(host - FAR)]),
            _ => command.args(["remote", "--group=strict", "--linearizable", &home(2)]),
        };
        if host < FAR {
            command.arg("--volume").args(self.volume());
        }
        if !COORDINATORS.contains(&host) {
            command.args([
                "--memory=64Mi",
                "--cache-size=2Mi",
                &format!("--resp={own}:{REDIS_PORT}"),
            ]);
        }
        let log =
            File::options().create(true).append(true).open(self.folder.path().join(name(host)))?;
        command
            .args([format!("--name={}", name(host)), format!("--listen={own}:{GRPC_PORT}")])
            .args([
                "--metrics=127.0.0.1:9400",
                "--stop-at-end-of-input",
                "--tls=tls",
                "--users=users",
            ])
            .args(["--client-passwords=clients", "--peer-passwords=peers"])
            .env("LD_PRELOAD", &self.clock_library)
            .env("FAKETIME_TIMESTAMP_FILE", self.clock_file(host))
            .envs([("FAKETIME_CACHE_DURATION", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")])
            .envs([
                ("FAKETIME_DISABLE_SHM", "1"),
                ("NO_FAKE_STAT", "1"),
                ("MALLOC_ARENA_MAX", "2"),
            ]);
        command.current_dir(&self.folder).stdin(Stdio::piped()).stderr(log).process_group(0);
        Ok(command.kill_on_drop(true).spawn()?)
    }

    pub(super) fn signal(&self, host: usize, how: Signal) -> anyhow::Result<()> {
        self.children[host].as_ref().and_then(Child::id).map_or(Ok(()), |pid| signal(pid, how))
    }

    /// Does as an operator would that takes a node's pod for gone, rightly or not.
    pub(super) fn report_gone(&self, node: u64) -> anyhow::Result<()> {
        for address in &self.site.coordinators {
            let mut coordinator = CoordinatorClient::new(self.site.dialer.channel(address, LEASE)?);
            let request = self.site.peer.request(ReportGoneRequest { node });
            tokio::spawn(async move { coordinator.report_gone(request).await });
        }
        Ok(())
    }

    /// Sets how far a host's wall clock is off.
    pub(super) fn set_clock(&self, host: usize, seconds: i32) -> anyhow::Result<()> {
        let next = self.folder.path().join("next");
        fs::write(&next, format!("{seconds:+}\n"))?;
        Ok(fs::rename(next, self.clock_file(host))?)
    }

    fn clock_file(&self, host: usize) -> PathBuf {
        self.folder.path().join(format!("clock-{host}"))
    }
}

fn write_credentials(folder: &Path, network: &Network) -> anyhow::Result<Site> {
    let user = format!("{{password: {USER}, write: [{USER}]}}");
    for (name, file, content) in
        [("clients", "password", "clients"), ("peers", "password", "peers"), ("users", USER, &user)]
    {
        fs::create_dir(folder.join(name))?;
        fs::write(folder.join(name).join(file), content)?;
    }
    Authority::new("chaos")?.issue(&folder.join("tls"), &["chaos.test"])?;
    let read = |name| fs::read(folder.join("tls").join(name));
    let identity = Identity::parse(&read("tls.crt")?, &read("tls.key")?, &read("ca.crt")?)?;
    let address = |host| format!("{}:{GRPC_PORT}", network.address(host));
    Ok(Site {
        dialer: Connector::dialer(move || identity.connector.clone(), Dialer::default(), false),
        password: Some("clients".into()),
        peer: Login::new(None, Some("peers".parse()?))?,
        nodes: (0..NODES).map(address).collect(),
        coordinators: COORDINATORS.map(address).collect(),
        far: address(FAR),
        strict: address(STRICT),
        redis: (0..NODES)
            .chain([FAR, STRICT])
            .map(|host| format!("{}:{REDIS_PORT}", network.address(host)))
            .collect(),
        ..Site::default()
    })
}

fn find_libfaketime() -> anyhow::Result<PathBuf> {
    let folders = fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path());
    let mut places = folders.chain(["/usr/lib".into(), "/usr/lib64".into()]);
    let found = places
        .find_map(|at| Some(at.join("faketime/libfaketimeMT.so.1")).filter(|file| file.is_file()));
    found.context("chaos needs libfaketime, for its clock jumps")
}
