//! Connections in memory. While a link is cut its bytes wait, as they would in TCP.

use std::collections::{HashMap, HashSet};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::RoutesRequest;
use atoll_api::v1::cluster_client::ClusterClient;
use atoll_client::Client;
use atoll_e2e::workloads::Site;
use atoll_placement::Address;
use atoll_server::access::Inbound;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::machine;
use crate::world::{NODES, OUTSIDE};

#[derive(Default)]
struct State {
    listeners: HashMap<String, mpsc::UnboundedSender<Socket>>,
    /// Pairs of sender and receiver.
    cut: HashSet<(String, String)>,
    blocked: Vec<Waker>,
    /// Addresses that lead to any of several others.
    services: HashMap<String, Vec<&'static str>>,
    sockets_made: u64,
    /// Decides which sockets are held back just now. 0 holds none.
    shuffle: u64,
    /// A hash of all that was sent so far, by whom and when.
    digest: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Network(Arc<Mutex<State>>);

impl Network {
    pub(crate) fn listen(&self, address: &str) -> impl Stream<Item = Inbound> + use<> {
        self.sockets(address).map(Inbound::plain)
    }

    pub(crate) fn sockets(&self, address: &str) -> impl Stream<Item = Socket> + use<> {
        let (sender, sockets) = mpsc::unbounded_channel();
        self.0.lock().listeners.insert(address.into(), sender);
        UnboundedReceiverStream::new(sockets)
    }

    pub(crate) fn dialer(&self, from: &'static str) -> Dialer {
        let network = self.clone();
        Dialer::new(move |to| std::future::ready(network.connect(from.into(), to)))
    }

    /// Holds back all that `from` sends to `to`.
    pub(crate) fn cut(&self, from: &str, to: &str) {
        self.0.lock().cut.insert((from.into(), to.into()));
    }

    pub(crate) fn add_service(&self, address: &str, backends: &[&'static str]) {
        self.0.lock().services.insert(address.into(), backends.into());
    }

    /// Holds back a quarter of all sockets until the next call, so that others overtake them.
    pub(crate) fn shuffle(&self, draw: u64) {
        let mut state = self.0.lock();
        state.shuffle = draw;
        state.blocked.drain(..).for_each(Waker::wake);
    }

    /// Tells two histories apart.
    pub(crate) fn digest(&self) -> u64 {
        self.0.lock().digest
    }

    pub(crate) fn heal(&self) {
        let mut state = self.0.lock();
        state.cut.clear();
        state.blocked.drain(..).for_each(Waker::wake);
    }

    fn connect(&self, from: String, to: String) -> io::Result<Socket> {
        let (to, listener, number) = {
            let state = &mut *self.0.lock();
            state.sockets_made += 1;
            let backend = |all: &Vec<&str>| all[state.sockets_made as usize % all.len()].to_owned();
            let to = state.services.get(&to).map_or(to, backend);
            (to.clone(), state.listeners.get(&to).cloned(), state.sockets_made)
        };
        let (near, far) = tokio::io::duplex(1 << 20);
        let socket = |stream, inbound| Socket { stream, number, inbound, network: self.clone() };
        match listener.map(|listener| listener.send(socket(far, (from.clone(), to.clone())))) {
            Some(Ok(())) => Ok(socket(near, (to, from))),
            _ => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}

pub(crate) struct Socket {
    stream: DuplexStream,
    number: u64,
    /// The other end, then this one.
    inbound: (String, String),
    network: Network,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        {
            let mut state = self.network.0.lock();
            let is_held_back = state.shuffle.wrapping_mul(2 * self.number + 1) >> 62 == 3;
            if is_held_back || state.cut.contains(&self.inbound) {
                state.blocked.push(cx.waker().clone());
                return Poll::Pending;
            }
        }
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let sent = ready!(Pin::new(&mut self.stream).poll_write(cx, buf))?;
        let origin = self.number << 32 | machine::uptime().as_millis() as u64;
        let digest = &mut self.network.0.lock().digest;
        *digest = xxh3_64_with_seed(&buf[..sent], *digest ^ origin);
        Poll::Ready(Ok(sent))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A client on the outside host.
pub(crate) async fn connect(
    network: &Network,
    address: &str,
    direct: bool,
    timeout: Duration,
) -> Client {
    Site { dialer: network.dialer(OUTSIDE), ..Site::default() }
        .connect(address, direct, timeout)
        .await
}

/// Tells which of the nodes owns a key now.
pub(crate) async fn owners(client: Client) -> impl Fn(&str) -> usize + Send + 'static {
    let routes = ClusterClient::new(client.endpoint().0).routes(RoutesRequest {}).await;
    let routes = routes.unwrap().into_inner().routes;
    move |key| {
        let Address { hash, key } = Address::of(key.as_bytes()).unwrap();
        let route = routes.iter().rfind(|r| (r.start_hash, &r.start_key) <= (hash, &key)).unwrap();
        NODES.iter().position(|node| *node == route.owner).unwrap()
    }
}
