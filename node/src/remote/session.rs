//! What a member knows of one connection, which is how old its reads may be.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;
use tonic::transport::server::Connected;

/// A connection's reads have every write from before its floor. That starts at its opening, so a
/// client keeps its promises when it connects anew, also to another member.
#[derive(Clone)]
pub(crate) struct Session(Arc<Mutex<Instant>>);

impl Default for Session {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }
}

impl Session {
    /// Call it when the connection has seen something that the pages may not have yet.
    pub(crate) fn raise_floor(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(super) fn floor(&self) -> Instant {
        *self.0.lock()
    }
}

/// A connection whose requests carry its [`Session`].
pub(super) struct WithSession<C>(pub(super) C, pub(super) Session);

impl<C> Connected for WithSession<C> {
    type ConnectInfo = Session;

    fn connect_info(&self) -> Session {
        self.1.clone()
    }
}

impl<C: AsyncRead + Unpin> AsyncRead for WithSession<C> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl<C: AsyncWrite + Unpin> AsyncWrite for WithSession<C> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
