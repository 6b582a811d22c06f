//! Takes the connections of a Redis port, and starts a task for each.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use atoll_runtime::Problem;
use atoll_server::access::Protocol;
use atoll_server::probes::Probed;
use futures::StreamExt;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::either::Either;

use super::backend::Backend;
use super::client::LOGIN_LIMIT;
use super::connection::Connection;
use super::link::Link;
use super::listener::{Accepted, RedisListener};
use super::port::{Port, Server};

const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Takes connections until the port is closed.
pub(crate) async fn accept_connections<B: Backend>(
    port: Arc<Port>,
    RedisListener { mut connections, tcp_port, max_files }: RedisListener,
    node: Arc<dyn Probed>,
    backend: impl Fn() -> B,
) {
    let server = Arc::new(Server {
        max_connections: port.max_connections.min(max_files),
        port: port.clone(),
        node,
        has_been_ready: AtomicBool::new(false),
        tcp_port,
        started: Instant::now(),
    });
    let (problem, mut last_id) = (Problem::default(), 0);
    while let Some(Some(accepted)) = port.closing.run_until_cancelled(connections.next()).await {
        match accepted {
            Ok(mut stream) if port.tasks.len() >= server.max_connections => {
                port.refusals.inc();
                // A new socket has room for this, so it does not wait.
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            Ok(stream) => {
                last_id += 1;
                port.tasks.spawn(converse(server.clone(), backend(), stream, last_id));
            }
            Err(error) => {
                problem.report(&error);
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn converse<B: Backend>(server: Arc<Server>, backend: B, stream: Accepted, id: i64) {
    // Boxed, since a handshake's state would otherwise weigh on every connection for good.
    match Box::pin(server.port.closing.run_until_cancelled(greet(&server, stream))).await {
        Some(Some((link, lacks_tls))) => {
            Connection::new(server, backend, link, id).run(lacks_tls).await;
        }
        Some(None) => server.port.refusals.inc(),
        None => {}
    }
}

/// Takes the handshake, if there is one. Also returns whether one is missing.
async fn greet(server: &Server, stream: Accepted) -> Option<(Link, bool)> {
    let credentials = &server.port.credentials;
    let greet = match stream {
        Either::Left(tcp) => credentials.greet(tcp, Protocol::Redis),
        Either::Right(plain) => return Some((Link(Either::Right(plain)), false)),
    };
    let greeting = match credentials.are_required_of_clients() {
        true => timeout(LOGIN_LIMIT, greet).await.ok()?.ok()?,
        false => greet.await.ok()?,
    };
    Some((Link(Either::Left(greeting.transport)), greeting.lacks_tls))
}
