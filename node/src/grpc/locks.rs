//! The `Locks` service.

use std::time::Duration;

use atoll_api::limits::{self, LOCK_LEASES};
use atoll_api::v1::{
    AcquireRequest, AcquireResponse, ReleaseRequest, ReleaseResponse, RenewRequest, RenewResponse,
    locks_server,
};
use atoll_core::stored::lock_queue::Entry;
use atoll_engine::locks::LockStep;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use tonic::{Request, Status};

use super::api::{Api, Reply, address};
use crate::services::Services;

#[tonic::async_trait]
impl locks_server::Locks for Api<Services> {
    async fn acquire(&self, request: Request<AcquireRequest>) -> Reply<AcquireResponse> {
        let (rights, request) = (Rights::of(&request), request.into_inner());
        check(&request)?;
        request
            .held_keys
            .iter()
            .chain([&request.key])
            .try_for_each(|key| rights.check(Right::Write, key))?;
        let AcquireRequest { key, request_id, shared, lease_ms, party, held_keys, no_wait } =
            request;
        let (locks, entry) = (
            &self.0.objects.locks,
            Entry { request_id, shared, lease_ms, party, held_keys, token: None },
        );
        let token = match no_wait {
            true => locks.lock(&address(&key)?, LockStep::TryAcquire(entry)).await?.token,
            false => locks.acquire(&address(&key)?, entry).await?,
        };
        Ok(AcquireResponse { token }.into())
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        Rights::of(&request).check(Right::Write, &request.get_ref().key)?;
        let RenewRequest { key, request_id } = request.into_inner();
        match self.0.objects.locks.lock(&address(&key)?, LockStep::Renew(request_id)).await?.token {
            Some(_) => Ok(RenewResponse {}.into()),
            None => {
                Err(Status::failed_precondition("the lock is not held; its lease may have ended"))
            }
        }
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> Reply<ReleaseResponse> {
        Rights::of(&request).check(Right::Write, &request.get_ref().key)?;
        let ReleaseRequest { key, request_id } = request.into_inner();
        self.0.objects.locks.lock(&address(&key)?, LockStep::Release(request_id)).await?;
        Ok(ReleaseResponse {}.into())
    }
}

fn check(request: &AcquireRequest) -> Result<(), Error> {
    limits::check_acquire(request)?;
    request.held_keys.iter().try_for_each(|key| address(key).map(drop))?;
    let lease = Duration::from_millis(request.lease_ms);
    let flaw = if request.request_id.is_empty() {
        "a lock needs a request id".into()
    } else if request.party.is_empty() && !request.held_keys.is_empty() {
        "held keys need the name of their party".into()
    } else if !LOCK_LEASES.contains(&lease) {
        format!("a lease of {lease:?} is out of range; choose from 1s to 1h")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(flaw))
}
