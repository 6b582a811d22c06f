//! The connections of the gRPC port, and what each tells the calls on it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use atoll_api::net::Connection;
use futures::{Stream, StreamExt, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tokio_util::sync::WaitForCancellationFutureOwned;
use tonic::transport::server::Connected;

use super::seats::{MAX_STRANGERS, Seat, Seats};
use super::transport::Greeting;
use super::{Caller, Credentials, Protocol};
use crate::Session;

const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// A connection to a gRPC port.
pub struct Inbound {
    stream: Box<dyn Connection>,
    arrival: Arrival,
    seat_lost: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
}

/// What each call knows of its connection.
#[derive(Clone, Default)]
pub struct Arrival {
    pub(crate) is_certified: bool,
    /// Whether it has no TLS though it must.
    pub lacks_tls: bool,
    /// Its record of wrong passwords.
    pub caller: Arc<Caller>,
    /// Unset if it is not TCP.
    pub seat: Option<Arc<Seat>>,
    /// Only a remote group has a use for it.
    pub session: Session,
}

impl Inbound {
    /// A connection that is not TCP, for a process without a certificate.
    pub fn plain(stream: impl Connection) -> Self {
        Self { stream: Box::new(stream), arrival: Arrival::default(), seat_lost: None }
    }

    /// The connections of a port, each after its handshake. Up to `max_clients` may be clients'.
    pub fn accept(
        listener: TcpListener,
        credentials: Credentials,
        max_clients: usize,
    ) -> impl Stream<Item = Self> {
        let state = (listener, Seats::new(max_clients), 0);
        let streams = stream::unfold(state, async |(listener, seats, number)| {
            loop {
                match listener.accept().await {
                    Ok(accepted) => {
                        let seat = seats.enter(number).await;
                        return Some(((accepted, seat), (listener, seats, number + 1)));
                    }
                    // Such as when the process is out of files.
                    Err(_) => sleep(ACCEPT_RETRY).await,
                }
            }
        });
        // In a task of its own, so that handshakes use every core.
        let greet =
            move |(accepted, seat)| tokio::spawn(Self::greet(accepted, seat, credentials.clone()));
        // With room for one more, which takes the seat of a handshake that hangs.
        streams.map(greet).buffer_unordered(MAX_STRANGERS + 1).filter_map(async |own| own.ok()?)
    }

    async fn greet(
        (stream, from): (TcpStream, SocketAddr),
        seat: Arc<Seat>,
        credentials: Credentials,
    ) -> Option<Self> {
        let greeting = seat.lost.run_until_cancelled(credentials.greet(stream, Protocol::Grpc));
        let failed = |error: &io::Error| tracing::debug!(%error, "a handshake has failed");
        let Greeting { transport, is_certified, lacks_tls } =
            greeting.await?.inspect_err(failed).ok()?;
        let seat_lost = Some(Box::pin(seat.lost.clone().cancelled_owned()));
        let (caller, session) = (Arc::new(Caller::at(Some(from.ip()))), Session::default());
        let arrival = Arrival { is_certified, lacks_tls, caller, seat: Some(seat), session };
        Some(Self { stream: Box::new(transport), arrival, seat_lost })
    }

    fn check_seat(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        match self.seat_lost.as_mut().map(|lost| lost.as_mut().poll(cx)) {
            Some(Poll::Ready(())) => Err(io::ErrorKind::ConnectionAborted.into()),
            _ => Ok(()),
        }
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
        self.check_seat(cx)?;
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Inbound {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_seat(cx)?;
        let sent = std::task::ready!(Pin::new(&mut self.stream).poll_write(cx, buf))?;
        self.arrival.seat.iter().for_each(|seat| seat.note_sent(sent));
        Poll::Ready(Ok(sent))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
