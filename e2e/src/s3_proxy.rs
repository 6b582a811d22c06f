//! Stands before a real S3 server: it counts requests, and slows or fails them.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

/// What the volume is like for a caller.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// It is added to each call.
    pub delay: Duration,
    /// The share of calls that fail. Half of those take effect all the same.
    pub failure_rate: f64,
    /// Whether it refuses to store anything.
    pub is_full: bool,
}

/// Counts by kind: `PUT`, `LIST`, `GET` or `DELETE`.
pub type Requests = BTreeMap<&'static str, u64>;

/// A running proxy.
pub struct S3Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

struct Shared {
    upstream: String,
    client: Client<HttpConnector, Body>,
    /// By caller. `None` is for all others.
    weather: Mutex<HashMap<Option<IpAddr>, Weather>>,
    rng: Mutex<StdRng>,
    requests: Mutex<Requests>,
}

impl S3Proxy {
    /// Listens on a free port of `ip`, for the server at the URL `upstream`.
    pub async fn start(ip: IpAddr, upstream: &str, seed: u64) -> anyhow::Result<Self> {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let shared = Arc::new(Shared {
            upstream: upstream.into(),
            client: Client::builder(TokioExecutor::new()).build(connector),
            weather: Mutex::default(),
            rng: Mutex::new(StdRng::seed_from_u64(seed)),
            requests: Mutex::default(),
        });
        let listener = TcpListener::bind((ip, 0)).await?;
        let (address, router) = (listener.local_addr()?, axum::Router::new().fallback(pass_on));
        let service =
            router.with_state(shared.clone()).into_make_service_with_connect_info::<SocketAddr>();
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        let task = tokio::spawn(async { _ = axum::serve(listener, service).await });
        Ok(Self { address, shared, _task: AbortOnDropHandle::new(task) })
    }

    /// Its URL.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Sets the weather for one caller, or for all that have none of their own.
    pub fn set(&self, caller: Option<IpAddr>, weather: Weather) {
        self.shared.weather.lock().insert(caller, weather);
    }

    /// Makes the weather fine for all.
    pub fn heal(&self) {
        self.shared.weather.lock().clear();
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Requests {
        std::mem::take(&mut self.shared.requests.lock())
    }
}

async fn pass_on(
    State(shared): State<Arc<Shared>>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let (mut head, body) = request.into_parts();
    let kind = match (&head.method, head.uri.query().unwrap_or_default()) {
        (&Method::GET, query) if query.contains("list-type") => "LIST",
        (&Method::GET | &Method::HEAD, _) => "GET",
        (&Method::DELETE, _) | (_, "delete" | "delete=") => "DELETE",
        _ => "PUT",
    };
    *shared.requests.lock().entry(kind).or_default() += 1;
    let Weather { delay, failure_rate, is_full } = {
        let all = shared.weather.lock();
        all.get(&Some(caller.ip())).or(all.get(&None)).copied().unwrap_or_default()
    };
    let draw: f64 = shared.rng.lock().random();
    let Ok(body) = to_bytes(body, usize::MAX).await else { return failure() };
    // The signature covers the header `Host`, which stays as it is.
    let Ok(uri) = format!("{}{}", shared.upstream, head.uri).parse() else { return failure() };
    head.uri = uri;
    // A call that its caller has given up on may still arrive.
    let call = tokio::spawn(async move {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        if is_full && kind == "PUT" {
            return (StatusCode::INSUFFICIENT_STORAGE, "the volume is full").into_response();
        } else if draw < failure_rate / 2.0 {
            return failure();
        }
        match shared.client.request(Request::from_parts(head, body.into())).await {
            Ok(response) if draw >= failure_rate => response.map(Body::new),
            _ => failure(),
        }
    });
    call.await.unwrap_or_else(|_| failure())
}

fn failure() -> Response {
    (StatusCode::INTERNAL_SERVER_ERROR, "the call has failed").into_response()
}
