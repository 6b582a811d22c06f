//! Refuses calls that lack the right credentials, and gives the others their rights. A call lasts
//! no longer than the password that it came with.

use std::pin::Pin;
use std::task::{Context, Poll};

use atoll_api::headers;
use atoll_api::password::DEFAULT_USER;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, request};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use http_body::Frame;
use tokio_util::sync::WaitForCancellationFutureOwned;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::access::{Admitted, Arrival, Credentials, Rights};

/// The services that take a client's password. One that is not known here needs a peer's.
const FOR_CLIENTS: [&str; 3] = ["/atoll.v1.", "/atoll.internal.v1.Backups/", "/grpc.reflection."];
const FOR_ANYONE: &str = "/grpc.health.";

pub(super) async fn check(
    State(credentials): State<Credentials>,
    request: Request,
    next: Next,
) -> Response {
    let (mut head, body) = request.into_parts();
    let Admitted { rights, replaced } = match admit(&credentials, &head).await {
        Ok(admitted) => admitted,
        Err(refusal) => return refusal.into_http(),
    };
    head.extensions.insert(rights);
    let call = next.run(Request::from_parts(head, body));
    let Some(replaced) = replaced else { return call.await };
    let mut replaced = Box::pin(replaced.cancelled_owned());
    tokio::select! {
        biased;
        response = call => response.map(|body| Body::new(UntilReplaced(Some((body, replaced))))),
        () = &mut replaced => ended().into_http(),
    }
}

async fn admit(credentials: &Credentials, head: &request::Parts) -> Result<Admitted, Status> {
    let path = head.uri.path();
    if path.starts_with(FOR_ANYONE) {
        return Ok(Admitted::without_password(Rights::none()));
    }
    let arrival = head.extensions.get::<Arrival>();
    let arrival = arrival.ok_or_else(|| Status::internal("the call has no connection"))?;
    if arrival.lacks_tls {
        return Err(atoll_api::tls::refusal_of_plaintext());
    }
    let is_of_client = FOR_CLIENTS.iter().any(|service| path.starts_with(service));
    let mut admitted = Admitted::without_password(Rights::ALL);
    if credentials.are_checked() {
        let (guesses, header) = (credentials.guesses(), |name| head.headers.get(name));
        let attempt =
            guesses.attempt((is_of_client, header(headers::USER), header(headers::AUTHORIZATION)));
        let turn = guesses.turn(&arrival.caller, Some(attempt)).await;
        let check = || match is_of_client {
            true => admit_client(credentials, &head.headers),
            false => admit_peer(credentials, &head.headers, arrival.is_certified),
        };
        let verdict = guesses.judge(&arrival.caller, attempt, turn, check);
        let verdict = verdict.map_err(|error| Status::unavailable(error.to_string()))?;
        admitted = verdict.map_err(Status::unauthenticated)?;
    }
    match &arrival.seat {
        Some(seat) if is_of_client => {
            seat.take_as_client().map_err(|error| Status::unavailable(error.to_string()))?;
        }
        Some(seat) => seat.take_as_peer(),
        None => {}
    }
    Ok(admitted)
}

fn admit_client(credentials: &Credentials, all: &HeaderMap) -> Result<Admitted, &'static str> {
    let [user, password] = [headers::USER, headers::AUTHORIZATION]
        .map(|name| all.get(name).map(HeaderValue::as_bytes));
    let admitted = credentials
        .admit_client(user.unwrap_or(DEFAULT_USER.as_bytes()), password.unwrap_or_default());
    admitted.ok_or(match (user, password) {
        (_, None) => "the cluster needs a password",
        (None, _) => "the password is wrong",
        (Some(_), _) => "the user or the password is wrong",
    })
}

fn admit_peer(
    credentials: &Credentials,
    all: &HeaderMap,
    is_certified: bool,
) -> Result<Admitted, &'static str> {
    let password = all.get(headers::AUTHORIZATION).map(HeaderValue::as_bytes);
    let mut admitted = credentials.admit_peer(password.unwrap_or_default(), is_certified)?;
    if all.contains_key(headers::RIGHTS) {
        admitted.rights = Rights::attached(&MetadataMap::from_headers(all.clone()))
            .or(Err("the rights of the call cannot be read"))?;
    }
    Ok(admitted)
}

/// It is not `UNAUTHENTICATED`, which would say that the call has had no effect.
fn ended() -> Status {
    Status::unavailable("the password of this call has been replaced")
}

/// A response that breaks off when its password is replaced. Unset from then on.
struct UntilReplaced(Option<(Body, Pin<Box<WaitForCancellationFutureOwned>>)>);

impl http_body::Body for UntilReplaced {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Some((body, replaced)) = &mut self.0 else { return Poll::Ready(None) };
        if replaced.as_mut().poll(cx).is_pending() {
            return Pin::new(body).poll_frame(cx);
        }
        self.0 = None;
        let mut trailers = HeaderMap::new();
        let added = ended().add_header(&mut trailers).map_err(axum::Error::new);
        Poll::Ready(Some(added.map(|()| Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }
}
