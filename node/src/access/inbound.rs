//! The connections of the gRPC port, and what each tells the calls on it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use atoll_api::net::Connection;
use futures::{Stream, StreamExt, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tonic::transport::server::Connected;

use super::transport::Greeting;
use super::{Credentials, Protocol};
use crate::remote::Session;

/// More connections than this wait in the kernel until a handshake has ended.
const MAX_HANDSHAKES: usize = 1024;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// A connection to a gRPC port.
pub struct Inbound {
    stream: Box<dyn Connection>,
    arrival: Arrival,
}

/// What each call knows of its connection.
#[derive(Clone, Default)]
pub struct Arrival {
    pub(crate) is_certified: bool,
    pub(crate) lacks_tls: bool,
    /// Only a remote group has a use for it.
    pub(crate) session: Session,
}

impl Inbound {
    /// A connection that is not TCP, for a process without a certificate.
    pub fn plain(stream: impl Connection) -> Self {
        Self { stream: Box::new(stream), arrival: Arrival::default() }
    }

    /// The connections of a port, each after its handshake.
    pub fn accept(listener: TcpListener, credentials: Credentials) -> impl Stream<Item = Self> {
        let streams = stream::unfold(listener, async |listener| {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => return Some((stream, listener)),
                    // Such as when the process is out of files.
                    Err(_) => sleep(ACCEPT_RETRY).await,
                }
            }
        });
        let greet = move |stream| {
            let credentials = credentials.clone();
            // In a task of its own, so that handshakes use every core.
            tokio::spawn(async move { credentials.greet(stream, Protocol::Grpc).await })
        };
        streams.map(greet).buffer_unordered(MAX_HANDSHAKES).filter_map(async |greeting| {
            let failed = |error: &io::Error| tracing::debug!(%error, "a handshake has failed");
            let Greeting { transport, is_certified, lacks_tls } =
                greeting.ok()?.inspect_err(failed).ok()?;
            let arrival = Arrival { is_certified, lacks_tls, ..Arrival::default() };
            Some(Self { stream: Box::new(transport), arrival })
        })
    }
}

impl Connected for Inbound {
    type ConnectInfo = Arrival;

    fn connect_info(&self) -> Arrival {
        self.arrival.clone()
    }
}

impl AsyncRead for Inbound {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Inbound {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
