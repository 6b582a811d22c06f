//! Passwords, users and TLS, on processes with the flags that the operator gives them.

mod confinement;
mod logins;
mod strangers;
mod tls;

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::password::Login;
use atoll_api::tls::{Connector, Identity};
use atoll_client::{Client, ClientBuilder};
use atoll_e2e::{Authority, PortBlock, RedisConnection, until};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tonic::transport::Channel;

use crate::ATOLL;

const CLIENT_WORD: &str = "client-word";
const PEER_WORD: &str = "peer-word";
const APP_WORD: &str = "app-word";
const NAMES: [&str; 2] = ["cluster.test", "127.0.0.1"];
/// The processes, by the order of their ports.
const HOME: u16 = 0;
const SECOND: u16 = 1;
const FAR: u16 = 2;
const COORDINATOR: u16 = 3;

/// Two nodes, a member of a remote group and a coordinator. The user `app` may write `app/` and
/// read `shared/`.
struct Guarded {
    processes: Vec<(u16, Child)>,
    authority: Authority,
    folder: TempDir,
    ports: PortBlock,
}

impl Guarded {
    fn prepare() -> Self {
        let folder = tempfile::Builder::new().prefix("atoll-").tempdir().unwrap();
        let (authority, ports) = (Authority::new("first").unwrap(), PortBlock::claim().unwrap());
        let cluster = Self { processes: Vec::new(), authority, folder, ports };
        cluster.write("clients/password", CLIENT_WORD);
        cluster.write("peers/password", PEER_WORD);
        cluster.write("users/app", &format!("password: {APP_WORD}\nwrite: [app]\nread: [shared/]"));
        cluster.authority.issue(&cluster.path("tls"), &NAMES).unwrap();
        cluster
    }

    async fn start() -> Self {
        let mut cluster = Self::prepare();
        for process in [COORDINATOR, HOME, SECOND, FAR] {
            cluster.spawn(process, &["--tls=tls"]);
        }
        cluster.until_ready(3, || cluster.builder(HOME)).await;
        cluster
    }

    fn spawn(&mut self, process: u16, flags: &[&str]) {
        let mut command = Command::new(ATOLL);
        match process {
            COORDINATOR => command.args(["coordinator", "--volume=volume"]),
            FAR => command.args([
                "remote",
                "--group=far",
                "--linearizable",
                "--home",
                &self.grpc(HOME),
            ]),
            _ => command.args(["node", "--volume=volume", "--allow-flush"]),
        };
        if process != COORDINATOR {
            command.args(["--resp", &self.address(10 + process)]);
        }
        command.arg(format!("--name=process-{process}")).args(["--listen", &self.grpc(process)]);
        command.args(["--metrics=127.0.0.1:0", "--users=users"]).args(flags);
        command.args(["--client-passwords=clients", "--peer-passwords=peers"]);
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        command.current_dir(&self.folder).env("ATOLL_LOG", "info,atoll=trace");
        let child = command.stdin(Stdio::null()).stderr(log).kill_on_drop(true).spawn();
        self.processes.push((process, child.unwrap()));
    }

    async fn until_ready(&self, nodes: usize, builder: impl Fn() -> ClientBuilder) {
        let is_ready = async || {
            let status = builder().connect().await.ok()?.status().await.ok()?;
            let ready = status.nodes.iter().filter(|n| n.ready && (n.remote || n.buckets > 0));
            (ready.count() == nodes && status.coordinators.iter().any(|c| c.leader)).then_some(())
        };
        until("all nodes are ready", is_ready).await.unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file at one instant, as Kubernetes does.
    fn write(&self, name: &str, content: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path("next"), content).unwrap();
        fs::rename(self.path("next"), self.path(name)).unwrap();
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    fn address(&self, offset: u16) -> String {
        format!("127.0.0.1:{}", self.ports.first + offset)
    }

    fn grpc(&self, process: u16) -> String {
        self.address(process)
    }

    fn builder(&self, process: u16) -> ClientBuilder {
        Client::builder(self.grpc(process)).authority(self.authority.pem()).password(CLIENT_WORD)
    }

    async fn admin(&self) -> Client {
        self.builder(HOME).connect().await.unwrap()
    }

    /// All its requests go to that process.
    async fn app(&self, process: u16) -> Client {
        self.builder(process).user("app").password(APP_WORD).direct(false).connect().await.unwrap()
    }

    /// Shows the certificate in a folder, if one is named.
    fn dialer(&self, certificate: Option<&str>) -> Dialer {
        let connector = match certificate {
            None => Connector::new(Some(self.authority.pem().as_bytes()), NAMES[0]).unwrap(),
            Some(folder) => {
                let read = |name| fs::read(self.path(folder).join(name)).unwrap();
                Identity::parse(&read("tls.crt"), &read("tls.key"), &read("ca.crt"))
                    .unwrap()
                    .connector
            }
        };
        Connector::dialer(move || connector.clone(), Dialer::default(), false)
    }

    fn channel(&self, process: u16, certificate: Option<&str>) -> Channel {
        self.dialer(certificate).channel(&self.grpc(process), Duration::from_secs(10)).unwrap()
    }

    /// A connection through a tunnel that adds TLS. The test needs a second thread for that.
    async fn redis(&self, process: u16) -> RedisConnection {
        let mut far = self.dialer(None).dial(self.address(10 + process)).await.unwrap();
        let tunnel = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let connection = RedisConnection::open(&tunnel.local_addr().unwrap().to_string());
        let (mut near, _) = tunnel.accept().await.unwrap();
        tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        connection.unwrap()
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!("the cluster's log is in {}", self.folder.path().display());
        }
    }
}

fn login(user: Option<&str>, password: &str) -> Login {
    Login::new(user, password.parse().ok()).unwrap()
}
