//! Refuses calls that lack the right credentials, and gives the others their rights.

use atoll_api::headers;
use atoll_api::password::DEFAULT_USER;
use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::middleware::Next;
use axum::response::Response;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::access::{Arrival, Credentials, Rights};

/// The services that take a client's password. One that is not known here needs a peer's.
const FOR_CLIENTS: [&str; 3] = ["/atoll.v1.", "/atoll.internal.v1.Backups/", "/grpc.reflection."];
const FOR_ANYONE: &str = "/grpc.health.";

pub(super) async fn check(
    State(credentials): State<Credentials>,
    mut request: Request,
    next: Next,
) -> Response {
    match rights_of(&credentials, &request) {
        Ok(rights) if rights.are_confined() => _ = request.extensions_mut().insert(rights),
        Ok(_) => {}
        Err(refusal) => return Status::unauthenticated(refusal).into_http(),
    }
    next.run(request).await
}

fn rights_of(credentials: &Credentials, request: &Request) -> Result<Rights, &'static str> {
    let (path, arrival) = (request.uri().path(), request.extensions().get::<Arrival>());
    let header = |name| request.headers().get(name).map(HeaderValue::as_bytes);
    let password = header(headers::AUTHORIZATION);
    if path.starts_with(FOR_ANYONE) {
        return Ok(Rights::default());
    }
    if arrival.is_some_and(|arrival| arrival.lacks_tls) {
        return Err("the cluster needs TLS");
    }
    if FOR_CLIENTS.iter().any(|service| path.starts_with(service)) {
        let user = header(headers::USER);
        let rights = credentials
            .admit_client(user.unwrap_or(DEFAULT_USER.as_bytes()), password.unwrap_or_default());
        return rights.ok_or(match (user, password) {
            (_, None) => "the cluster needs a password",
            (None, _) => "the password is wrong",
            (Some(_), _) => "the user or the password is wrong",
        });
    }
    let is_certified = arrival.is_some_and(|arrival| arrival.is_certified);
    credentials.admit_peer(password.unwrap_or_default(), is_certified)?;
    match header(headers::RIGHTS) {
        Some(_) => Rights::attached(&MetadataMap::from_headers(request.headers().clone()))
            .or(Err("the rights of the call cannot be read")),
        None => Ok(Rights::default()),
    }
}
