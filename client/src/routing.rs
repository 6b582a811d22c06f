//! Picks the node for a call, and tries again when that fails.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::headers;
use atoll_api::net::{self, Dialer};
use atoll_api::password::Login;
use atoll_api::v1::cluster_client::ClusterClient;
use atoll_api::v1::directories_client::DirectoriesClient;
use atoll_api::v1::locks_client::LocksClient;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::queries_client::QueriesClient;
use atoll_api::v1::{RoutesRequest, RoutesResponse, StatusRequest};
use atoll_placement::Address;
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::Error;

/// How long a node may leave a ping unanswered before its calls go elsewhere.
const PATIENCE: Duration = Duration::from_secs(1);
/// A node that failed is passed over for this long, and for twice as long each time after.
const FIRST_REST: Duration = Duration::from_secs(3);
const LONGEST_REST: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// A connection to the endpoint, or straight to a node.
pub(crate) struct Link {
    pub(crate) address: String,
    channel: Channel,
    /// Set on an address that the cluster gave us. From here it may lead somewhere else.
    volume: Option<AsciiMetadataValue>,
    login: Login,
    /// Until when it is passed over, and for how long that was.
    rest: Mutex<Option<(Instant, Duration)>>,
}

impl Link {
    pub(crate) fn objects(&self) -> ObjectsClient<Channel> {
        ObjectsClient::new(self.channel.clone())
    }

    pub(crate) fn directories(&self) -> DirectoriesClient<Channel> {
        DirectoriesClient::new(self.channel.clone())
    }

    pub(crate) fn queries(&self) -> QueriesClient<Channel> {
        QueriesClient::new(self.channel.clone())
    }

    pub(crate) fn locks(&self) -> LocksClient<Channel> {
        LocksClient::new(self.channel.clone())
    }

    pub(crate) fn cluster(&self) -> ClusterClient<Channel> {
        ClusterClient::new(self.channel.clone())
    }

    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.login.request(message);
        if let Some(volume) = &self.volume {
            request.metadata_mut().insert(headers::VOLUME, volume.clone());
        }
        request
    }

    pub(crate) fn failed(&self) {
        let (mut rest, now) = (self.rest.lock(), Instant::now());
        if rest.is_none_or(|(until, _)| until <= now) {
            let length = rest.map_or(FIRST_REST, |(_, length)| (length * 2).min(LONGEST_REST));
            *rest = Some((now + length, length));
        }
    }

    fn is_rested(&self) -> bool {
        self.rest.lock().is_none_or(|(until, _)| until <= Instant::now())
    }
}

#[derive(Default)]
struct Routes {
    table_version: u64,
    /// Each bucket's first address and owner.
    owners: Vec<(Address, Option<Arc<Link>>)>,
    nodes: BTreeMap<String, Arc<Link>>,
}

pub(crate) struct Router {
    endpoint: Arc<Link>,
    dialer: Dialer,
    direct: bool,
    pub(crate) timeout: Duration,
    routes: RwLock<Routes>,
    refreshing: AtomicBool,
}

impl Router {
    pub(crate) async fn connect(
        address: String,
        dialer: Dialer,
        login: Login,
        direct: bool,
        timeout: Duration,
    ) -> Result<Arc<Self>, Error> {
        let channel = dialer
            .channel(&address, PATIENCE)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let endpoint =
            Arc::new(Link { address, channel, volume: None, login, rest: Mutex::default() });
        let (routes, refreshing) = Default::default();
        let router = Arc::new(Self { endpoint, dialer, direct, timeout, routes, refreshing });

        let deadline = Instant::now() + timeout;
        loop {
            let Err(status) = router.refresh(&router.endpoint).await else { return Ok(router) };
            match Error::from_status(&router.endpoint.address, &status) {
                Error::Unavailable(_) if Instant::now() < deadline && !is_nobody_there(&status) => {
                    sleep(LONGEST_PAUSE).await;
                }
                error => return Err(error),
            }
        }
    }

    pub(crate) fn endpoint(&self) -> (Channel, Login) {
        (self.endpoint.channel.clone(), self.endpoint.login.clone())
    }

    /// Makes a call that is safe to repeat, until it is answered or the timeout passes.
    pub(crate) async fn call<T, F>(
        self: &Arc<Self>,
        address: Option<&Address>,
        call: impl Fn(Arc<Link>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut tries = self.tries(address);
        let deadline = tries.start_clock();
        loop {
            let link = tries.link();
            let Ok(result) = timeout_at(deadline, call(link.clone())).await else {
                link.failed();
                return Err(tries.give_up().await);
            };
            if let Some(answer) = tries.judge(&link, result).await? {
                return Ok(answer);
            }
        }
    }

    /// The tries of one request, for a call that takes as long as its data does.
    pub(crate) fn tries<'a>(self: &'a Arc<Self>, address: Option<&'a Address>) -> Tries<'a> {
        let failed = Vec::new();
        Tries { router: self, address, deadline: None, pause: FIRST_PAUSE, cause: None, failed }
    }

    /// The owner, else the endpoint, else any node: each of them answers for any key.
    ///
    /// Those that have `failed` the request least often go first. A node that is cut off holds a
    /// call for longer than a rest, and may be both the owner and the endpoint.
    fn pick(&self, address: Option<&Address>, failed: &[Arc<Link>]) -> Arc<Link> {
        let routes = self.routes.read();
        let bucket = address.and_then(|address| {
            routes.owners.partition_point(|(start, _)| start <= address).checked_sub(1)
        });
        let owner = bucket.and_then(|bucket| routes.owners[bucket].1.as_ref());
        let choices = owner.into_iter().chain([&self.endpoint]).chain(routes.nodes.values());
        let failures = |link: &&Arc<Link>| failed.iter().filter(|f| Arc::ptr_eq(f, link)).count();
        let mut rested = choices.filter(|link| link.is_rested());
        let best = if failed.is_empty() { rested.next() } else { rested.min_by_key(failures) };
        best.unwrap_or(&self.endpoint).clone()
    }

    fn refresh_if_behind(self: &Arc<Self>, link: &Arc<Link>, table_version: u64) {
        if table_version > self.routes.read().table_version
            && !self.refreshing.swap(true, Ordering::AcqRel)
        {
            let (router, link) = (self.clone(), link.clone());
            tokio::spawn(async move {
                // If this fails, the next reply prompts it again.
                let _ = router.refresh(&link).await;
                router.refreshing.store(false, Ordering::Release);
            });
        }
    }

    async fn refresh(&self, link: &Link) -> Result<(), Status> {
        let reply = link.cluster().routes(link.request(RoutesRequest {})).await?;
        let RoutesResponse { table_version, volume, routes } = reply.into_inner();
        let mut known = self.routes.write();
        let mut new = Routes { table_version, ..Routes::default() };
        for route in routes.into_iter().filter(|_| self.direct) {
            let connect = || {
                let (address, volume) = (route.owner.clone(), volume.parse().ok());
                let channel = self.dialer.channel(&address, PATIENCE).ok()?;
                let login = self.endpoint.login.clone();
                Some(Arc::new(Link { address, channel, volume, login, rest: Mutex::default() }))
            };
            let owner = new
                .nodes
                .get(&route.owner)
                .or(known.nodes.get(&route.owner))
                .cloned()
                .or_else(connect);
            new.nodes.extend(owner.clone().map(|link| (route.owner, link)));
            new.owners.push((Address { hash: route.start_hash, key: route.start_key }, owner));
        }
        *known = new;
        Ok(())
    }
}

/// The state of one request over its tries.
pub(crate) struct Tries<'a> {
    router: &'a Arc<Router>,
    address: Option<&'a Address>,
    deadline: Option<Instant>,
    pause: Duration,
    cause: Option<String>,
    /// The link of each try that failed.
    failed: Vec<Arc<Link>>,
}

impl Tries<'_> {
    pub(crate) fn link(&self) -> Arc<Link> {
        self.router.pick(self.address, &self.failed)
    }

    /// Returns the answer, or `None` after a pause if the call should be made again.
    pub(crate) async fn judge<T>(
        &mut self,
        link: &Arc<Link>,
        result: Result<Response<T>, Status>,
    ) -> Result<Option<T>, Error> {
        let status = match result {
            Ok(response) => {
                *link.rest.lock() = None;
                let table_version = headers::number(response.metadata(), headers::TABLE_VERSION);
                self.router.refresh_if_behind(link, table_version.unwrap_or(0));
                return Ok(Some(response.into_inner()));
            }
            Err(status) => status,
        };
        let cause = match Error::from_status(&link.address, &status) {
            Error::Unavailable(cause) => cause,
            // An address that the cluster gave us may belong to another cluster by now.
            Error::Denied(cause) if link.volume.is_some() => cause,
            error => return Err(error),
        };
        link.failed();
        self.failed.push(link.clone());
        // A node's own account says more than a broken connection does.
        if self.cause.is_none() || !net::is_transport_failure(&status) {
            self.cause = Some(cause);
        }
        if Instant::now() + self.pause >= self.start_clock() {
            return Err(self.give_up().await);
        }
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Ok(None)
    }

    /// The timeout runs from the first call of this, at the latest from the first failure.
    fn start_clock(&mut self) -> Instant {
        let now = Instant::now();
        let far = || now + Duration::from_secs(u32::MAX.into());
        *self
            .deadline
            .get_or_insert_with(|| now.checked_add(self.router.timeout).unwrap_or_else(far))
    }

    async fn give_up(&mut self) -> Error {
        // A timeout shorter than a node's own ends before the node says why it was waiting.
        if self.cause.is_none() {
            let link = self.router.pick(None, &[]);
            let status = timeout(
                PATIENCE.min(self.router.timeout),
                link.cluster().status(link.request(StatusRequest {})),
            )
            .await;
            let nodes = status
                .ok()
                .and_then(Result::ok)
                .into_iter()
                .flat_map(|status| status.into_inner().nodes);
            self.cause =
                nodes.filter_map(|node| Some(format!("{}: {}", node.name, node.problem?))).next();
        }
        let cause = self.cause.take().map(|cause| format!(": {cause}")).unwrap_or_default();
        Error::Unavailable(format!("no answer within {:?}{cause}", self.router.timeout))
    }
}

/// Whether the address is wrong or nothing listens there, as opposed to a connection that broke.
fn is_nobody_there(status: &Status) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    let mut kinds = causes.filter_map(|cause| Some(cause.downcast_ref::<io::Error>()?.kind()));
    kinds.any(|kind| {
        !matches!(kind, BrokenPipe | ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof)
    })
}
