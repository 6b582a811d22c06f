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

/// A call that hangs ends after this long, by when its caller has given up.
const HANG: Duration = Duration::from_secs(120);
const MAX_LATENESS: Duration = Duration::from_secs(5);

/// What the volume is like for a caller.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// It is added to each call.
    pub delay: Duration,
    /// The share of calls that fail. Half of those take effect all the same.
    pub failure_rate: f64,
    /// Whether it refuses to store anything.
    pub is_full: bool,
    /// Every call is refused with this status, such as 503 or 429.
    pub refusal: Option<u16>,
    /// The share of calls that never answer. Half of those take effect.
    pub hang_rate: f64,
    /// The share of calls that fail at once, and take effect seconds later.
    pub late_rate: f64,
    /// The share of files that a listing leaves out.
    pub unlisted_rate: f64,
    /// How long the answer to a listing is held back.
    pub listing_delay: Duration,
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
    let weather = {
        let all = shared.weather.lock();
        all.get(&Some(caller.ip())).or(all.get(&None)).copied().unwrap_or_default()
    };
    let [fails, hangs, is_late, lateness]: [f64; 4] = shared.rng.lock().random();
    let is_late = is_late < weather.late_rate;
    let Ok(body) = to_bytes(body, usize::MAX).await else { return failure() };
    // The signature covers the header `Host`, which stays as it is.
    let Ok(uri) = format!("{}{}", shared.upstream, head.uri).parse() else { return failure() };
    head.uri = uri;
    // A call that its caller has given up on may still arrive.
    let call = tokio::spawn(async move {
        let delay = if is_late { MAX_LATENESS.mul_f64(lateness) } else { weather.delay };
        if !delay.is_zero() {
            sleep(delay).await;
        }
        if let Some(Ok(status)) = weather.refusal.map(StatusCode::from_u16) {
            return (status, "slow down").into_response();
        } else if weather.is_full && kind == "PUT" {
            return (StatusCode::INSUFFICIENT_STORAGE, "the volume is full").into_response();
        } else if fails < weather.failure_rate / 2.0 || hangs < weather.hang_rate / 2.0 {
            return failure();
        }
        match shared.client.request(Request::from_parts(head, body.into())).await {
            Ok(response) if fails >= weather.failure_rate => match kind {
                "LIST" => spoil_listing(&shared, weather, response.map(Body::new)).await,
                _ => response.map(Body::new),
            },
            _ => failure(),
        }
    });
    if is_late {
        return failure();
    } else if hangs < weather.hang_rate {
        sleep(HANG).await;
    }
    call.await.unwrap_or_else(|_| failure())
}

async fn spoil_listing(shared: &Shared, weather: Weather, listing: Response) -> Response {
    let status = listing.status();
    let Ok(xml) = to_bytes(listing.into_body(), usize::MAX).await else { return failure() };
    if !weather.listing_delay.is_zero() {
        sleep(weather.listing_delay).await;
    }
    // Each piece ends with one file's element, but for the last.
    let mut rng = shared.rng.lock();
    let xml = String::from_utf8_lossy(&xml);
    let kept =
        xml.split_inclusive("</Contents>").map(|piece| match piece.split_once("<Contents>") {
            Some((before, _)) if rng.random_bool(weather.unlisted_rate) => before,
            _ => piece,
        });
    (status, String::from_iter(kept)).into_response()
}

fn failure() -> Response {
    (StatusCode::INTERNAL_SERVER_ERROR, "the call has failed").into_response()
}
