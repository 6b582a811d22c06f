//! Where a Redis port's connections come from.

use std::io;

use atoll_api::net::Connection;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::either::Either;

use super::link::Plain;

pub(super) type Accepted = Either<TcpStream, Plain>;

/// The connections of a Redis port.
pub struct RedisListener {
    pub(super) connections: BoxStream<'static, io::Result<Accepted>>,
    pub(super) tcp_port: u16,
    pub(super) max_files: usize,
}

impl RedisListener {
    /// The connections of a TCP port, which may take up to `max_files` at once.
    pub fn tcp(listener: TcpListener, max_files: usize) -> Self {
        let tcp_port = listener.local_addr().map_or(0, |address| address.port());
        let accept = stream::poll_fn(move |cx| listener.poll_accept(cx).map(Some));
        let connections = accept.map(|accepted| Ok(Either::Left(accepted?.0))).boxed();
        Self { connections, tcp_port, max_files }
    }

    /// Connections that are not TCP, for a process without a certificate.
    pub fn plain(connections: impl Stream<Item: Connection + Sync> + Send + 'static) -> Self {
        let connections = connections.map(|stream| Ok(Either::Right(Box::new(stream) as Plain)));
        Self { connections: connections.boxed(), tcp_port: 0, max_files: usize::MAX }
    }
}
