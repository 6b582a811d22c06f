//! Members of remote groups, as real processes behind a proxy that delays all they send and get.

use std::io;
use std::net::Ipv4Addr;
use std::process::Stdio;
use std::time::Duration;

use atoll_client::Client;
use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::{Cluster, PortBlock, http_get, metric, until};

/// How many reads of one direction may be on their way.
const IN_FLIGHT: usize = 4096;

/// It all ends when this is dropped.
pub struct FarSite {
    /// In the order of their groups.
    pub members: Vec<FarMember>,
    _proxy: JoinSet<io::Result<()>>,
    _ports: PortBlock,
}

/// One process.
pub struct FarMember {
    /// Its gRPC address.
    pub grpc: String,
    /// Its metrics address.
    pub metrics: String,
    /// Its process id.
    pub pid: u32,
    _child: Child,
}

impl FarSite {
    /// Starts a group of each size, and waits until all members are ready and know each other.
    pub async fn start(
        home: &Cluster,
        round_trip: Duration,
        groups: &[usize],
    ) -> anyhow::Result<Self> {
        let (ports, mut proxy) = (PortBlock::claim()?, JoinSet::new());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, ports.first)).await?;
        proxy.spawn(pass_on(listener, home.endpoint(), round_trip / 2));

        let (mut members, site) = (Vec::new(), rand::random::<u32>());
        let of_each =
            groups.iter().enumerate().flat_map(|(group, size)| std::iter::repeat_n(group, *size));
        for (number, group) in (0..).zip(of_each) {
            let [grpc, metrics] =
                [1, 2].map(|port| format!("127.0.0.1:{}", ports.first + 2 * number + port));
            let child = Command::new(&home.setup.program)
                .args([
                    "remote",
                    "--stop-at-end-of-input",
                    "--listen",
                    &grpc,
                    "--metrics",
                    &metrics,
                ])
                .args([format!("--name={site}-{number}"), format!("--group={site}-{group}")])
                .args([
                    format!("--home=127.0.0.1:{}", ports.first),
                    format!("--lease={}", home.setup.lease),
                ])
                .stdin(Stdio::piped())
                .stderr(Stdio::null())
                .kill_on_drop(true)
                .spawn()?;
            members.push(FarMember {
                grpc,
                metrics,
                pid: child.id().unwrap_or_default(),
                _child: child,
            });
        }
        let sizes = groups.iter().flat_map(|size| std::iter::repeat_n(*size, *size));
        for (member, size) in members.iter().zip(sizes) {
            let is_ready = async || {
                let knows_all =
                    metric(&member.metrics, "atoll_buddies").await.ok()? == (size - 1) as f64;
                (knows_all && http_get(&member.metrics, "/readyz").await.ok()?.0 == 200)
                    .then_some(())
            };
            until("the member is ready", is_ready).await?;
        }
        Ok(Self { members, _proxy: proxy, _ports: ports })
    }
}

impl FarMember {
    /// A client of this member.
    pub async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(&self.grpc).await?)
    }

    /// How many pages it has brought over the link.
    pub async fn home_pages(&self) -> anyhow::Result<f64> {
        metric(&self.metrics, "atoll_home_pages_total").await
    }
}

async fn pass_on(listener: TcpListener, home: String, delay: Duration) -> io::Result<()> {
    let mut directions = JoinSet::new();
    loop {
        let (near, far) = (listener.accept().await?.0, TcpStream::connect(&home).await?);
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        directions.spawn(carry(from_near, to_far, delay));
        directions.spawn(carry(from_far, to_near, delay));
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut on_their_way) = mpsc::channel::<(Instant, Bytes)>(IN_FLIGHT);
    let read = async move {
        let mut buffer = BytesMut::with_capacity(64 << 10);
        while from.read_buf(&mut buffer).await.is_ok_and(|length| length > 0)
            && sender.send((Instant::now() + delay, buffer.split().freeze())).await.is_ok()
        {
            buffer.reserve(16 << 10);
        }
    };
    let write = async move {
        while let Some((due, bytes)) = on_their_way.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        io::Result::Ok(())
    };
    let _ = tokio::join!(read, write);
}
