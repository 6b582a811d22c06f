//! Picks the node for a call, and tries again when that fails.

mod link;
mod tries;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::net::{self, Dialer};
use atoll_api::password::Login;
use atoll_api::v1::{RoutesRequest, RoutesResponse};
use atoll_placement::Address;
use backon::{ConstantBuilder, Retryable};
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep_until, timeout};
use tonic::transport::Channel;
use tonic::{Response, Status};

use self::link::PATIENCE;
pub(crate) use self::link::{Link, Seat};
use self::tries::Tries;
use crate::Error;

const CONNECT_PAUSES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(100)).without_max_times();

#[derive(Default)]
struct Routes {
    table_version: u64,
    /// Each bucket's first address and owner.
    owners: Vec<(Address, Option<Arc<Link>>)>,
    nodes: BTreeMap<String, Arc<Link>>,
}

pub(crate) struct Router {
    endpoint: Arc<Link>,
    direct: bool,
    pub(crate) timeout: Duration,
    routes: RwLock<Routes>,
    refreshing: AtomicBool,
    /// When any upload last sent a piece.
    uploaded_at: Mutex<Instant>,
}

impl Router {
    pub(crate) async fn connect(
        address: String,
        dialer: Dialer,
        login: Login,
        direct: bool,
        timeout: Duration,
    ) -> Result<Arc<Self>, Error> {
        let endpoint = Link::new(address, None, dialer, login)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let ((routes, refreshing), uploaded_at) = (Default::default(), Mutex::new(Instant::now()));
        let router = Arc::new(Self { endpoint, direct, timeout, routes, refreshing, uploaded_at });
        router.greet().await?;
        Ok(router)
    }

    /// Asks the endpoint for the first routes.
    async fn greet(&self) -> Result<(), Error> {
        let (address, deadline) = (&self.endpoint.address, self.deadline_from(Instant::now()));
        let may_pass = |status: &Status| {
            matches!(Error::from_status(address, status), Some(Error::Unavailable(_)))
                && Instant::now() < deadline
                && !is_nobody_there(status)
        };
        let greeting = (|| self.refresh(&self.endpoint)).retry(CONNECT_PAUSES).when(may_pass);
        // The last try gets the time to fail with a cause of its own.
        let Ok(result) = timeout(self.timeout.saturating_add(3 * PATIENCE), greeting).await else {
            let cause = format!("cannot reach {address}: no answer within {:?}", self.timeout);
            return Err(Error::Unavailable(cause));
        };
        result.map_err(|status| Error::from_greeting(address, &status))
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
        self.tries(address).run(call).await
    }

    /// The same for a call that changes something. If that may have happened, it fails with
    /// [`Error::Unavailable`], whatever the last try met.
    pub(crate) async fn write<T, F>(
        self: &Arc<Self>,
        address: Option<&Address>,
        call: impl Fn(Arc<Link>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut tries = self.tries(address);
        tries.may_write = true;
        tries.run(call).await
    }

    /// The tries of one request, for a call that takes as long as its data does.
    pub(crate) fn tries<'a>(self: &'a Arc<Self>, address: Option<&'a Address>) -> Tries<'a> {
        Tries::new(self, address)
    }

    pub(crate) fn note_uploaded_piece(&self) {
        *self.uploaded_at.lock() = Instant::now();
    }

    /// Resolves once no upload has sent anything for the timeout. On a slow link one upload can wait
    /// for longer than that, while the others use the link.
    pub(crate) async fn until_uploads_stall(&self) {
        let mut since = Instant::now();
        loop {
            sleep_until(self.deadline_from(since)).await;
            let last = *self.uploaded_at.lock();
            if last <= since {
                return;
            }
            since = last;
        }
    }

    fn deadline_from(&self, start: Instant) -> Instant {
        start + self.timeout.min(Duration::from_secs(u32::MAX.into()))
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
            let owner = new
                .nodes
                .get(&route.owner)
                .or(known.nodes.get(&route.owner))
                .cloned()
                .or_else(|| self.endpoint.to_node(&route.owner, &volume));
            new.nodes.extend(owner.clone().map(|link| (route.owner, link)));
            new.owners.push((Address { hash: route.start_hash, key: route.start_key }, owner));
        }
        *known = new;
        Ok(())
    }
}

/// Whether the address is wrong or nothing listens there, as opposed to a connection that broke.
fn is_nobody_there(status: &Status) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    let mut kinds =
        net::causes(status).filter_map(|cause| Some(cause.downcast_ref::<io::Error>()?.kind()));
    kinds.any(|kind| {
        !matches!(kind, BrokenPipe | ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof)
    })
}
