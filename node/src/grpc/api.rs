//! What all services of a node share.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::headers;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::Rights;
use tonic::{Request, Response, Status};

use crate::objects::HomeReader;
use crate::services::Services;

/// A stream whose client moves nothing for this long is ended, since it holds memory.
pub(super) const STALL: Duration = Duration::from_secs(30);

pub(super) type Reply<T> = Result<Response<T>, Status>;

/// The services of a node, at home or in a remote group.
pub(super) struct Api<P>(pub(super) Arc<P>);

impl Api<Services> {
    /// The message of a request, and a reader with the rights of its caller.
    pub(super) fn open<T>(&self, request: Request<T>) -> (Cow<'_, HomeReader>, T) {
        (self.0.objects.reader.within(Rights::of(&request)), request.into_inner())
    }

    /// The message of a call to an owner. The caller may know before we do that we are one.
    pub(super) async fn as_owner<T>(&self, request: Request<T>) -> Result<T, Error> {
        let version = headers::number(request.metadata(), headers::TABLE_VERSION).unwrap_or(0);
        self.0.router.tables.catch_up(version).await?;
        Ok(request.into_inner())
    }

    /// Refuses a call that is meant for an earlier start of this node.
    pub(super) fn check_start(&self, meant: u64) -> Result<(), Status> {
        let is_meant = meant == self.0.id().0;
        is_meant.then_some(()).ok_or_else(|| Status::unavailable("the node has restarted"))
    }
}

pub(super) fn address(key: &[u8]) -> Result<Address, Error> {
    Ok(Address::of(key)?)
}
