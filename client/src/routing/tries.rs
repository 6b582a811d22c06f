//! The tries of one request: when to make another, and what they add up to.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::limits::REQUEST_ID_LIFETIME;
use atoll_api::v1::StatusRequest;
use atoll_api::{describe, headers, net, settles_write};
use atoll_placement::Address;
use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Response, Status};

use super::link::{Link, PATIENCE};
use super::routes::Routes;
use crate::Error;

const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(5))
    .with_max_delay(Duration::from_millis(100))
    .without_max_times();

pub(crate) struct Tries<'a> {
    routes: &'a Arc<Routes>,
    address: Option<&'a Address>,
    timeout: Duration,
    /// Whether the present try can change anything.
    pub(crate) may_write: bool,
    /// When a try first ended that may have taken effect, or may yet.
    in_doubt_since: Option<Instant>,
    deadline: Option<Instant>,
    pauses: ExponentialBackoff,
    cause: Option<String>,
    /// The link of each try that failed.
    failed: Vec<Arc<Link>>,
}

impl<'a> Tries<'a> {
    pub(super) fn new(
        routes: &'a Arc<Routes>,
        address: Option<&'a Address>,
        timeout: Duration,
    ) -> Self {
        Self {
            routes,
            address,
            timeout,
            may_write: false,
            in_doubt_since: None,
            deadline: None,
            pauses: PAUSES.build(),
            cause: None,
            failed: Vec::new(),
        }
    }

    /// Makes a call until it is answered or the timeout passes.
    pub(super) async fn run<T, F>(mut self, call: impl Fn(Arc<Link>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let deadline = self.start_clock();
        loop {
            let link = self.link();
            let Ok(result) = timeout_at(deadline, call(link.clone())).await else {
                return Err(self.time_out(&link).await);
            };
            if let Some(answer) = self.judge(&link, result).await? {
                return Ok(answer);
            }
        }
    }

    pub(crate) fn link(&self) -> Arc<Link> {
        self.routes.pick(self.address, &self.failed)
    }

    /// Returns the answer, or `None` after a pause if the call should be made again.
    pub(crate) async fn judge<T>(
        &mut self,
        link: &Arc<Link>,
        result: Result<Response<T>, Status>,
    ) -> Result<Option<T>, Error> {
        let status = match result {
            Ok(response) => {
                link.answered();
                let table_version = headers::number(response.metadata(), headers::TABLE_VERSION);
                self.routes.refresh_if_behind(link, table_version.unwrap_or(0));
                return Ok(Some(response.into_inner()));
            }
            Err(status) => status,
        };
        let cause = match Error::from_status(&link.address, &status) {
            Some(Error::Unavailable(cause)) if net::was_never_sent(&status) => cause,
            Some(Error::Unavailable(cause)) => {
                self.note_no_answer();
                cause
            }
            // An address that the cluster gave us may belong to another cluster by now.
            Some(Error::Denied(cause)) if link.volume.is_some() => cause,
            Some(refusal) if settles_write(&status) => return Err(refusal),
            Some(error) => return Err(self.end_with(error)),
            None => {
                self.note_no_answer();
                let (address, code, message) = (&link.address, status.code(), status.message());
                let cause = format!("{address} answered {code:?}: {message}");
                return Err(self.in_doubt(&cause).unwrap_or(Error::Invalid(cause)));
            }
        };
        link.failed();
        self.failed.push(link.clone());
        // A node's own account says more than a broken connection does.
        if self.cause.is_none() || !net::is_transport_failure(&status) {
            self.cause = Some(cause);
        }
        // Once the owner has forgotten the request id, another try could write a second time.
        if let Some(waited) = self.in_doubt_since.map(|since| since.elapsed())
            && waited >= REQUEST_ID_LIFETIME / 2
        {
            return Err(self.give_up(REQUEST_ID_LIFETIME / 2).await);
        }
        let pause = self.pauses.next().unwrap_or_default();
        if Instant::now() + pause >= self.start_clock() {
            return Err(self.give_up(self.timeout).await);
        }
        sleep(pause).await;
        Ok(None)
    }

    /// The error for a try that is still under way at the timeout.
    pub(crate) async fn time_out(&mut self, link: &Link) -> Error {
        link.failed();
        self.note_no_answer();
        self.give_up(self.timeout).await
    }

    /// The error for a failure that tells nothing of the earlier tries.
    pub(crate) fn end_with(&self, error: Error) -> Error {
        let cause = format!("a try had no answer, and a later one failed: {}", describe(&error));
        self.in_doubt(&cause).unwrap_or(error)
    }

    /// Lets the timeout run anew, from the next failure.
    pub(crate) fn restart_clock(&mut self) {
        (self.deadline, self.pauses) = (None, PAUSES.build());
    }

    /// The timeout runs from the first call of this, at the latest from the first failure.
    fn start_clock(&mut self) -> Instant {
        *self.deadline.get_or_insert_with(|| deadline_after(Instant::now(), self.timeout))
    }

    fn note_no_answer(&mut self) {
        if self.may_write {
            self.in_doubt_since.get_or_insert_with(Instant::now);
        }
    }

    /// The error that says so, if the outcome is unknown.
    fn in_doubt(&self, cause: &str) -> Option<Error> {
        let message = |_| format!("the write may or may not have been made: {cause}");
        self.in_doubt_since.map(message).map(Error::Unavailable)
    }

    async fn give_up(&mut self, limit: Duration) -> Error {
        // A timeout shorter than a node's own ends before the node says why it was waiting.
        if self.cause.is_none() {
            let link = self.routes.pick(None, &[]);
            let mut cluster = link.cluster();
            let status =
                timeout(PATIENCE.min(limit), cluster.status(link.request(StatusRequest {})));
            let status = status.await.ok().and_then(Result::ok);
            let mut nodes = status.into_iter().flat_map(|status| status.into_inner().nodes);
            self.cause = nodes.find_map(|node| Some(format!("{}: {}", node.name, node.problem?)));
        }
        let cause = self.cause.take().map(|cause| format!(": {cause}")).unwrap_or_default();
        let cause = format!("no answer within {limit:?}{cause}");
        self.in_doubt(&cause).unwrap_or(Error::Unavailable(cause))
    }
}

/// When a timeout ends. A huge one is cut, so that the sum cannot overflow.
pub(super) fn deadline_after(start: Instant, timeout: Duration) -> Instant {
    start + timeout.min(Duration::from_secs(u32::MAX.into()))
}
