//! A connection's transport, for a caller that sends without waiting and receives meanwhile.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::either::Either;

use crate::access::Transport;

pub(super) struct Link(pub(super) Transport);

impl Link {
    fn tcp(&self) -> &TcpStream {
        match &self.0 {
            Either::Left(plain) => plain,
            Either::Right(secured) => secured.get_ref().0,
        }
    }

    /// This end's and the client's.
    pub(super) fn addresses(&self) -> [String; 2] {
        [self.tcp().local_addr(), self.tcp().peer_addr()]
            .map(|address| address.map(|address| address.to_string()).unwrap_or_default())
    }

    /// Whether TLS has taken bytes that the socket has not.
    #[inline]
    pub(super) fn is_holding_back(&self) -> bool {
        matches!(&self.0, Either::Right(secured) if secured.get_ref().1.wants_write())
    }

    /// Sends what has been held back, and as many of `bytes` as it can. Returns how many.
    #[inline]
    pub(super) fn try_send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.0 {
            Either::Left(plain) => match plain.try_write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
                sent => sent,
            },
            Either::Right(secured) => {
                let (mut secured, cx) =
                    (Pin::new(secured), &mut Context::from_waker(Waker::noop()));
                let _ = secured.as_mut().poll_flush(cx)?;
                match secured.poll_write(cx, bytes) {
                    Poll::Ready(sent) => sent,
                    Poll::Pending => Ok(0),
                }
            }
        }
    }

    pub(super) fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp().poll_write_ready(cx)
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
