//! Opens gRPC channels, over TCP or over whatever a test puts in its place.

mod connection;
mod liveness;
mod patience;
mod tcp;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::net::lookup_host;
use tonic::transport::{Channel, Endpoint, Uri};

pub use self::connection::Connection;
use self::liveness::Watched;
pub(crate) use self::patience::within;
use self::tcp::Tcp;

/// What a stream may send before the receiver has read any. It bounds the memory of a waiting one.
pub const STREAM_WINDOW_BYTES: u32 = 64 << 10;
/// How many calls one connection carries at once. More wait in the caller.
pub const MAX_STREAMS: u32 = 256;
/// Has room for every stream's window, so that waiting streams never starve the others.
pub const CONNECTION_WINDOW_BYTES: u32 = 2 * MAX_STREAMS * STREAM_WINDOW_BYTES;
/// Stands for "never" where an API needs a timeout and other code enforces the real one.
const FAR_OFF: Duration = Duration::from_secs(3600);

/// A connection that is being opened.
pub type Dialing = Pin<Box<dyn Future<Output = io::Result<Box<dyn Connection>>> + Send>>;

/// An address that is not `HOST:PORT`.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not an address; write it as HOST:PORT, such as 127.0.0.1:7400")]
pub struct BadAddress(String);

/// Makes connections to `HOST:PORT` addresses. The default uses TCP.
#[derive(Clone)]
pub struct Dialer(Arc<dyn Fn(String, Duration) -> Dialing + Send + Sync>);

impl Default for Dialer {
    fn default() -> Self {
        Self::with_lookup(|name| async move { Ok(lookup_host(name).await?.collect()) })
    }
}

impl Dialer {
    /// A dialer that connects by calling `dial`.
    pub fn new<F, C>(dial: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<C>> + Send + 'static,
        C: Connection,
    {
        Self::in_steps(move |address, patience| within(patience, dial(address)))
    }

    /// A dialer that uses TCP, and finds the addresses of a `HOST:PORT` by calling `look_up`.
    pub fn with_lookup<F>(look_up: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<SocketAddr>>> + Send + 'static,
    {
        let tcp = Arc::new(Tcp::new(look_up));
        Self::in_steps(move |address, patience| {
            let tcp = tcp.clone();
            async move {
                let stream = tcp.connect(address, patience).await?;
                stream.set_nodelay(true)?;
                Ok(stream)
            }
        })
    }

    /// `dial` also gets the time that the server has for each step of connecting.
    pub(crate) fn in_steps<F, C>(
        dial: impl Fn(String, Duration) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = io::Result<C>> + Send + 'static,
        C: Connection,
    {
        Self(Arc::new(move |address, patience| {
            let dialing = dial(address, patience);
            Box::pin(async move { Ok(Box::new(dialing.await?) as Box<dyn Connection>) })
        }))
    }

    /// Opens one connection. The caller limits how long that takes.
    pub fn dial(&self, address: String) -> Dialing {
        self.dial_with(address, FAR_OFF)
    }

    pub(crate) fn dial_with(&self, address: String, patience: Duration) -> Dialing {
        self.0(address, patience)
    }

    /// A channel that connects on first use, and again after a failure.
    ///
    /// Its calls fail when the other side sends nothing at all for `patience` after a ping. That
    /// tells a stopped process from a busy one or a slow link, which a timeout on the call cannot.
    pub fn channel(&self, address: &str, patience: Duration) -> Result<Channel, BadAddress> {
        let bad = || BadAddress(address.to_owned());
        let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| bad())?;
        if endpoint.uri().port().is_none() || address.contains('/') {
            return Err(bad());
        }
        let (dialer, address) = (self.clone(), address.to_owned());
        let connector = tower::service_fn(move |_: Uri| {
            let dialing = dialer.dial_with(address.clone(), patience);
            async move { dialing.await.map(|stream| TokioIo::new(Watched::new(stream, patience))) }
        });
        Ok(endpoint
            .initial_stream_window_size(4 * STREAM_WINDOW_BYTES)
            .initial_connection_window_size(4 * CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(patience / 2)
            .keep_alive_timeout(FAR_OFF)
            .connect_with_connector_lazy(connector))
    }
}

/// The errors that a status stems from, outermost first. A server's answer has none.
pub fn causes(status: &tonic::Status) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(std::error::Error::source(status), |error| error.source())
}

/// Whether a call failed for lack of a connection, so that no server has seen it.
pub fn was_never_sent(status: &tonic::Status) -> bool {
    causes(status).any(|cause| cause.is::<tonic::ConnectError>())
}

/// Says why a call failed: the server's own words, or the root cause of a broken connection.
pub fn reason(status: &tonic::Status) -> String {
    causes(status).last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// Whether a call failed on the way, so that the status is not the server's answer.
pub fn is_transport_failure(status: &tonic::Status) -> bool {
    use tonic::Code::{Cancelled, Internal, Unknown};
    std::error::Error::source(status).is_some()
        || matches!(status.code(), Cancelled | Internal | Unknown)
}
