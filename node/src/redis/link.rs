//! A connection's transport, for a caller that sends without waiting and receives meanwhile.

use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use atoll_api::net::Connection;
use atoll_server::access::Transport;
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::either::Either;

/// A connection that is not TCP.
pub(super) type Plain = Box<dyn Connection + Sync>;

pub(super) struct Link(pub(super) Either<Transport, Plain>);

impl Link {
    fn tcp(&self) -> Option<&TcpStream> {
        match &self.0 {
            Either::Left(Either::Left(plain)) => Some(plain),
            Either::Left(Either::Right(secured)) => Some(secured.get_ref().0),
            Either::Right(_) => None,
        }
    }

    /// This end's and the client's.
    pub(super) fn addresses(&self) -> [String; 2] {
        [TcpStream::local_addr, TcpStream::peer_addr]
            .map(|address| Some(address(self.tcp()?).ok()?.to_string()))
            .map(Option::unwrap_or_default)
    }

    pub(super) fn client_ip(&self) -> Option<IpAddr> {
        Some(self.tcp()?.peer_addr().ok()?.ip())
    }

    /// Whether TLS has taken bytes that the socket has not.
    #[inline]
    pub(super) fn is_holding_back(&self) -> bool {
        matches!(&self.0, Either::Left(Either::Right(secured)) if secured.get_ref().1.wants_write())
    }

    /// Sends what has been held back, and as many of `bytes` as it can. Returns how many.
    #[inline]
    pub(super) fn try_send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Either::Left(Either::Left(plain)) = &self.0 {
            return match plain.try_write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
                sent => sent,
            };
        }
        match self.poll_send(&mut Context::from_waker(Waker::noop()), bytes) {
            Poll::Ready(sent) => sent,
            Poll::Pending => Ok(0),
        }
    }

    /// Like [`Self::try_send`], but it waits until it can send anything.
    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let flushed = Pin::new(&mut self.0).poll_flush(cx)?;
        if bytes.is_empty() {
            return flushed.map(|()| Ok(0));
        }
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    /// Gives 0 at the end of the input.
    #[inline]
    pub(super) fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        input: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        pin!(self.0.read_buf(input)).poll(cx).map(|received| match received {
            // Many clients hang up without the farewell of TLS.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(0),
            received => received,
        })
    }
}
