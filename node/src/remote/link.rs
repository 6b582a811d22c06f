//! A member's connections to home, and whether they work.

use std::sync::atomic::{AtomicU32, Ordering};

use atoll_api::net::{self, BadAddress, Dialer};
use atoll_api::settles_write;
use atoll_runtime::Error;
use atoll_runtime::lease::Timing;
use backon::{ConstantBuilder, Retryable};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

/// A connection carries only so many calls at once. So those that can wait long do not share one
/// with reads, and neither does with the calls that keep the leases.
pub(crate) struct Link {
    address: String,
    timing: Timing,
    pub(crate) reads: Channel,
    pub(crate) writes: Channel,
    pub(crate) waits: Channel,
    pub(super) upkeep: Channel,
    health: Mutex<Health>,
}

struct Health {
    /// When home last answered, or else when this member started.
    heard_at: Instant,
    has_answered: bool,
    failure: Option<String>,
}

impl Link {
    pub(super) fn new(
        address: String,
        dialer: &Dialer,
        timing: Timing,
    ) -> Result<Self, BadAddress> {
        let connect = || dialer.channel(&address, timing.lease / 2);
        let health = Health { heard_at: Instant::now(), has_answered: false, failure: None };
        let (reads, writes, waits, upkeep) = (connect()?, connect()?, connect()?, connect()?);
        Ok(Self { address, timing, reads, writes, waits, upkeep, health: Mutex::new(health) })
    }

    /// Notes how the call went that is always open.
    pub(super) fn note<T>(&self, result: &Result<T, Status>) {
        let mut health = self.health.lock();
        match result {
            Ok(_) => {
                *health = Health { heard_at: Instant::now(), has_answered: true, failure: None }
            }
            Err(status) if status.code() == Code::Unimplemented => {
                health.failure = Some("that is not a home node".into())
            }
            Err(status) => health.failure = Some(net::reason(status)),
        }
    }

    /// Why the group is cut off, if it is.
    pub(super) fn problem(&self) -> Option<String> {
        let Health { heard_at, has_answered, failure } = &*self.health.lock();
        let (address, cause) = (&self.address, failure.as_deref().unwrap_or("it does not answer"));
        match has_answered {
            false => {
                Some(format!("this remote group has not reached home at {address} yet: {cause}"))
            }
            true if heard_at.elapsed() < self.timing.lease => None,
            true => Some(format!(
                "this remote group is cut off from home at {address}, and its lease has ended: {cause}"
            )),
        }
    }

    /// Makes a call that is safe to repeat, until home answers it or the group is cut off.
    pub(crate) async fn call<T, F>(&self, call: impl Fn() -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let deadline = Instant::now() + self.timing.request();
        let pauses = ConstantBuilder::new().with_delay(self.timing.retry() / 4).without_max_times();
        let may_pass = |status: &Status| {
            status.code() == Code::Unavailable
                && Instant::now() < deadline
                && self.problem().is_none()
        };
        (|| self.call_once(call())).retry(pauses).when(may_pass).await
    }

    /// Like [`Self::call`], for a write with a request id. A try that had no answer may have taken
    /// effect, so a later one's failure is passed on only if it holds for both.
    pub(crate) async fn write<T, F>(&self, call: impl Fn() -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let tries = AtomicU32::new(0);
        let counted = || {
            tries.fetch_add(1, Ordering::Relaxed);
            call()
        };
        self.call(counted).await.map_err(|status| {
            let is_first = tries.load(Ordering::Relaxed) == 1;
            match is_first || status.code() == Code::Unavailable || settles_write(&status) {
                true => status,
                false => Error::in_doubt(status.message()).into(),
            }
        })
    }

    pub(crate) async fn call_once<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            why = self.until_cut_off() => Err(Status::unavailable(why)),
            result = call => result.map(Response::into_inner).map_err(|status| self.explain(status)),
        }
    }

    /// A broken link must not look to a client as if its own connection had broken.
    pub(crate) fn explain(&self, status: Status) -> Status {
        if !net::is_transport_failure(&status) {
            return status;
        }
        let broken = || format!("cannot reach home at {}: {}", self.address, net::reason(&status));
        Status::unavailable(self.problem().unwrap_or_else(broken))
    }

    async fn until_cut_off(&self) -> String {
        loop {
            let lease_end = self.health.lock().heard_at + self.timing.lease;
            sleep_until(lease_end).await;
            if let Some(problem) = self.problem() {
                return problem;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use atoll_api::Reason;

    use super::*;

    async fn code_after(statuses: impl IntoIterator<Item = Status>) -> Code {
        let timing = Timing { lease: Duration::from_secs(2) };
        let link = Link::new("127.0.0.1:1".into(), &Dialer::default(), timing).unwrap();
        link.note(&Ok(()));
        let statuses = Mutex::new(statuses.into_iter());
        let call = || std::future::ready(Err::<Response<()>, _>(statuses.lock().next().unwrap()));
        link.write(call).await.unwrap_err().code()
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_that_is_refused_after_a_try_with_no_answer_stays_in_doubt() {
        let (silence, denial) = (|| Status::unavailable(""), || Status::unauthenticated(""));
        assert_eq!(code_after([denial()]).await, Code::Unauthenticated);
        assert_eq!(code_after([silence(), denial()]).await, Code::Unavailable);
        let exists = Reason::Exists.status(String::new());
        assert_eq!(code_after([silence(), exists]).await, Code::AlreadyExists);
    }
}
