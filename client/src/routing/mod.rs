//! Picks the node for a call, and tries again when that fails.

mod link;
mod routes;
mod tries;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use atoll_api::net::{self, Dialer};
use atoll_api::password::Login;
use atoll_placement::Address;
use backon::{ConstantBuilder, Retryable};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::transport::Channel;
use tonic::{Response, Status};

use self::link::PATIENCE;
pub(crate) use self::link::{Link, Seat};
use self::routes::Routes;
use self::tries::{Tries, deadline_after};
use crate::Error;

const CONNECT_PAUSES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(100)).without_max_times();

/// Makes calls to a cluster. Clones share their connections and what they know of the owners.
#[derive(Clone)]
pub(crate) struct Router {
    routes: Arc<Routes>,
    pub(crate) timeout: Duration,
    /// When any upload last sent a piece.
    uploaded_at: Arc<Mutex<Instant>>,
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Router").finish_non_exhaustive()
    }
}

impl Router {
    pub(crate) async fn connect(
        address: String,
        dialer: Dialer,
        login: Login,
        direct: bool,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let endpoint = Link::new(address, None, dialer, login)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let routes = Arc::new(Routes::new(endpoint, direct));
        let router = Self { routes, timeout, uploaded_at: Arc::new(Mutex::new(Instant::now())) };
        router.greet().await?;
        Ok(router)
    }

    /// Asks the endpoint for the first routes.
    async fn greet(&self) -> Result<(), Error> {
        let (address, deadline) =
            (&self.routes.endpoint.address, deadline_after(Instant::now(), self.timeout));
        let may_pass = |status: &Status| {
            matches!(Error::from_status(address, status), Some(Error::Unavailable(_)))
                && Instant::now() < deadline
                && !is_nobody_there(status)
        };
        let greeting =
            (|| self.routes.refresh(&self.routes.endpoint)).retry(CONNECT_PAUSES).when(may_pass);
        // The last try gets the time to fail with a cause of its own.
        let Ok(result) = timeout(self.timeout.saturating_add(3 * PATIENCE), greeting).await else {
            let cause = format!("cannot reach {address}: no answer within {:?}", self.timeout);
            return Err(Error::Unavailable(cause));
        };
        result.map_err(|status| Error::from_greeting(address, &status))
    }

    pub(crate) fn endpoint(&self) -> (Channel, Login) {
        (self.routes.endpoint.channel.clone(), self.routes.endpoint.login.clone())
    }

    /// Makes a call that is safe to repeat, until it is answered or the timeout passes.
    pub(crate) async fn call<T, F>(
        &self,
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
        &self,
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
    pub(crate) fn tries<'a>(&'a self, address: Option<&'a Address>) -> Tries<'a> {
        Tries::new(&self.routes, address, self.timeout)
    }

    pub(crate) fn note_uploaded_piece(&self) {
        *self.uploaded_at.lock() = Instant::now();
    }

    /// Resolves once no upload has sent anything for the timeout. On a slow link one upload can wait
    /// for longer than that, while the others use the link.
    pub(crate) async fn until_uploads_stall(&self) {
        let mut since = Instant::now();
        loop {
            sleep_until(deadline_after(since, self.timeout)).await;
            let last = *self.uploaded_at.lock();
            if last <= since {
                return;
            }
            since = last;
        }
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
