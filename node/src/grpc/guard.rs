//! Refuses calls that lack the right password.

use atoll_api::headers;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use tonic::Status;

use crate::credentials::{Caller, Credentials};

pub(super) async fn check(
    State(credentials): State<Credentials>,
    request: Request,
    next: Next,
) -> Response {
    let Some(caller) = caller_of(request.uri().path()) else { return next.run(request).await };
    let refusal = match request.headers().get(headers::AUTHORIZATION) {
        Some(header) if credentials.admit(caller, header.as_bytes()) => {
            return next.run(request).await;
        }
        _ if caller == Caller::Peer => "this call needs the password of the cluster's peers",
        Some(_) => "the password is wrong",
        None => "the cluster needs a password",
    };
    Status::unauthenticated(refusal).into_http()
}

/// Whose password a method needs. One that is not known here needs a peer's.
fn caller_of(path: &str) -> Option<Caller> {
    if path.starts_with("/grpc.health.") {
        return None;
    }
    let is_public = path.starts_with("/atoll.v1.") || path.starts_with("/grpc.reflection.");
    Some(if is_public { Caller::Client } else { Caller::Peer })
}
