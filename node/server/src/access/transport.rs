//! A connection that a port has taken, with or without TLS. Its first byte tells which.

use std::io;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::certificate::Certificate;

/// The first byte of a TLS handshake. No request of either protocol begins with it.
const HANDSHAKE: u8 = 0x16;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

/// A connection without TLS, or with it.
pub type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// What a port speaks. Each has TLS settings of its own.
#[derive(Clone, Copy)]
pub enum Protocol {
    /// gRPC, for clients and for peers.
    Grpc,
    /// The Redis protocol.
    Redis,
}

/// How a connection has begun.
pub struct Greeting {
    /// The connection, after its handshake.
    pub transport: Transport,
    /// Whether it has shown the certificate of a peer.
    pub(crate) is_certified: bool,
    /// Whether it has no TLS though it must. It is taken only to be told so.
    pub lacks_tls: bool,
}

/// Takes the handshake of a new connection, if there is a certificate.
pub(super) async fn greet(
    certificate: Option<&Certificate>,
    stream: TcpStream,
    protocol: Protocol,
) -> io::Result<Greeting> {
    // If this fails, replies are only slower.
    let _ = stream.set_nodelay(true);
    let plain = |stream, lacks_tls| {
        Ok(Greeting { transport: Either::Left(stream), is_certified: false, lacks_tls })
    };
    let Some(certificate) = certificate else { return plain(stream, false) };
    let mut first = [0];
    // A pool of Redis connections opens them long before it uses them.
    match certificate.allows_plaintext && matches!(protocol, Protocol::Redis) {
        true => stream.peek(&mut first).await?,
        false => timeout(HANDSHAKE_LIMIT, stream.peek(&mut first)).await??,
    };
    if first != [HANDSHAKE] {
        return plain(stream, !certificate.allows_plaintext);
    }
    let identity = certificate.identity();
    let acceptor = match protocol {
        Protocol::Grpc => &identity.grpc,
        Protocol::Redis => &identity.redis,
    };
    let secured = timeout(HANDSHAKE_LIMIT, acceptor.accept(stream)).await??;
    let chain = secured.get_ref().1.peer_certificates().unwrap_or_default();
    let is_certified = identity.is_of_peer(chain);
    Ok(Greeting { transport: Either::Right(Box::new(secured)), is_certified, lacks_tls: false })
}
