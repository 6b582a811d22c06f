//! Opens gRPC channels, over TCP or over whatever a test puts in its place.

use std::future::Future;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tonic::transport::{Channel, Endpoint, Uri};

/// What a stream may send before the receiver has read any. It bounds the memory of a waiting one.
pub const STREAM_WINDOW_BYTES: u32 = 64 << 10;
/// How many calls one connection carries at once. More wait in the caller.
pub const MAX_STREAMS: u32 = 256;
/// Has room for every stream's window, so that waiting streams never starve the others.
pub const CONNECTION_WINDOW_BYTES: u32 = 2 * MAX_STREAMS * STREAM_WINDOW_BYTES;

/// A byte stream in both directions.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Connection for T {}

/// A connection that is being opened.
pub type Dialing = Pin<Box<dyn Future<Output = io::Result<Box<dyn Connection>>> + Send>>;

/// An address that is not `HOST:PORT`.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not an address; write it as HOST:PORT, such as 127.0.0.1:7400")]
pub struct BadAddress(String);

/// Makes connections to `HOST:PORT` addresses. The default uses TCP.
#[derive(Clone)]
pub struct Dialer(Arc<dyn Fn(String) -> Dialing + Send + Sync>);

impl Default for Dialer {
    fn default() -> Self {
        Self::new(|address| async move {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Ok(stream)
        })
    }
}

impl Dialer {
    /// A dialer that connects by calling `dial`.
    pub fn new<F, C>(dial: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<C>> + Send + 'static,
        C: Connection,
    {
        Self(Arc::new(move |address| {
            let dialing = dial(address);
            Box::pin(async move { Ok(Box::new(dialing.await?) as Box<dyn Connection>) })
        }))
    }

    /// Opens one connection.
    pub fn dial(&self, address: String) -> Dialing {
        self.0(address)
    }

    /// A channel that connects on first use, and again after a failure.
    ///
    /// Its calls fail when the other side does not answer a ping within `patience`. That tells a
    /// stopped process from a busy one, which a timeout on the call cannot.
    pub fn channel(&self, address: &str, patience: Duration) -> Result<Channel, BadAddress> {
        let bad = || BadAddress(address.to_owned());
        let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| bad())?;
        if endpoint.uri().port().is_none() || address.contains('/') {
            return Err(bad());
        }
        let (dial, address) = (self.0.clone(), address.to_owned());
        let connector = tower::service_fn(move |_: Uri| {
            let dialing = dial(address.clone());
            async move { tokio::time::timeout(patience, dialing).await?.map(TokioIo::new) }
        });
        Ok(endpoint
            .initial_stream_window_size(4 * STREAM_WINDOW_BYTES)
            .initial_connection_window_size(4 * CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(patience / 2)
            .keep_alive_timeout(patience)
            .connect_with_connector_lazy(connector))
    }
}

/// Says why a call failed: the server's own words, or the root cause of a broken connection.
pub fn reason(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// Whether a call failed on the way, so that the status is not the server's answer.
pub fn is_transport_failure(status: &tonic::Status) -> bool {
    use tonic::Code::{Cancelled, Internal, Unknown};
    std::error::Error::source(status).is_some()
        || matches!(status.code(), Cancelled | Internal | Unknown)
}
