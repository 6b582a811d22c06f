//! The HTTP port of every process: `/metrics`, `/livez` and `/readyz`.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::serve::Listener;
use futures::StreamExt;
use futures::stream::BoxStream;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use crate::access::{Credentials, Inbound};

/// The port needs no password, so anyone could use up the process's files with it. It keeps half of
/// this many connections, and then closes the oldest.
const SEATS: usize = 256;

/// A process that can be watched.
pub trait Probed: Send + Sync + 'static {
    /// Its metrics, with gauges brought up to date.
    fn metrics(&self) -> &Registry;

    /// Why it should get no requests now, if that is so.
    fn unready(&self) -> Option<String>;

    /// Whether it has been told to stop. It is then unready, but serves those who still come.
    fn is_stopping(&self) -> bool {
        false
    }
}

/// Serves the three paths until the listener fails.
pub async fn serve(listener: TcpListener, process: Arc<dyn Probed>) -> io::Result<()> {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/readyz", get(readiness))
        // Liveness depends on nothing outside the process, since a restart would not mend that.
        .route("/livez", get(async || "ok\n"))
        .route("/healthz", get(async || "ok\n"));
    let connections = Inbound::accept(listener, Credentials::default(), SEATS).boxed();
    axum::serve(Connections(connections), routes.with_state(process)).await
}

struct Connections(BoxStream<'static, Inbound>);

impl Listener for Connections {
    type Io = Inbound;
    type Addr = ();

    async fn accept(&mut self) -> (Inbound, ()) {
        (self.0.next().await.expect("a port takes connections for ever"), ())
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

async fn metrics(State(process): State<Arc<dyn Probed>>) -> impl IntoResponse {
    let text = TextEncoder::new().encode_to_string(&process.metrics().gather());
    let text = text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()));
    ([(header::CONTENT_TYPE, TEXT_FORMAT)], text)
}

async fn readiness(State(process): State<Arc<dyn Probed>>) -> (StatusCode, String) {
    match process.unready() {
        None => (StatusCode::OK, "ok\n".into()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}
