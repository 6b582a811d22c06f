//! One address for all nodes, as a Kubernetes Service would be.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::copy_bidirectional_with_sizes;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::ports::Addresses;

/// How long a connection waits for there to be a node.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(20);
const BUFFER_BYTES: usize = 64 << 10;

/// Picks one of a node's ports.
type Port = fn(&Addresses) -> SocketAddr;

/// Passes each connection on to the next of the `backends`. Never returns.
pub(super) async fn serve(
    listener: TcpListener,
    backends: watch::Receiver<Vec<Addresses>>,
    port: Port,
) {
    for turn in 0.. {
        match listener.accept().await {
            Ok((client, _)) => _ = tokio::spawn(pass_on(client, backends.clone(), port, turn)),
            // Out of file descriptors, most likely, until some connections end.
            Err(_) => sleep(RETRY).await,
        }
    }
}

async fn pass_on(
    mut client: TcpStream,
    backends: watch::Receiver<Vec<Addresses>>,
    port: Port,
    turn: usize,
) -> std::io::Result<()> {
    let connect = async {
        loop {
            let backends = Vec::from_iter(backends.borrow().iter().map(port));
            for index in 0..backends.len() {
                if let Ok(node) =
                    TcpStream::connect(backends[(turn + index) % backends.len()]).await
                {
                    return node;
                }
            }
            sleep(RETRY).await;
        }
    };
    let mut node = timeout(PATIENCE, connect).await?;
    client.set_nodelay(true)?;
    node.set_nodelay(true)?;
    copy_bidirectional_with_sizes(&mut client, &mut node, BUFFER_BYTES, BUFFER_BYTES)
        .await
        .map(drop)
}
