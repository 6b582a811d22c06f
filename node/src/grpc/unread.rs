//! The memory of large replies, from when they are made until their client has taken them.
//!
//! A reply's size is known only once it is made, and by then it is too late to wait for memory. So
//! a reply that finds none is thrown away. Its call waits with nothing in hand, and then runs
//! again. Only reads have large replies, and they are safe to repeat.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use atoll_runtime::pool::{Lane, Pool, Reservation};
use atoll_server::access::{Arrival, Seat};
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use futures::FutureExt;
use http_body::{Body as _, Frame};
use tokio::task::coop::unconstrained;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

/// A reply up to this size is not counted.
const SMALL_BYTES: usize = 16 << 10;
/// A connection that takes less while its pool counts it as stalled has answered only pings.
const PROGRESS_BYTES: u64 = 64 << 10;

type Polled = Option<Result<Frame<Bytes>, axum::Error>>;

/// Runs a call that only reads. Each connection is a lane of `pool`.
pub(crate) async fn read(
    pool: &Pool,
    max_request_bytes: usize,
    request: Request,
    next: Next,
) -> Result<Response, Status> {
    let Some(seat) = request.extensions().get::<Arrival>().and_then(|own| own.seat.clone()) else {
        return Ok(next.run(request).await);
    };
    let (head, body) = request.into_parts();
    let message = to_bytes(body, max_request_bytes).await.map_err(|error| {
        Status::try_from_error(error.into_inner())
            .unwrap_or_else(|error| Status::invalid_argument(format!("bad request: {error}")))
    })?;
    let (lane, mut room) = (Lane(seat.number), None);
    loop {
        let request = Request::from_parts(head.clone(), message.clone().into());
        let (response, mut rest) = next.clone().run(request).await.into_parts();
        let mut first = poll_fn(|cx| Pin::new(&mut rest).poll_frame(cx)).await;
        let data = first.iter_mut().flatten().find_map(Frame::data_mut);
        if let Some(data) = data.filter(|data| data.len() > SMALL_BYTES) {
            let (length, bytes) = (data.len(), std::mem::take(data));
            let at_once = || unconstrained(pool.reserve(lane, length)).now_or_never();
            let Some(room) = room.take().or_else(at_once) else {
                drop((bytes, rest));
                room = Some(pool.reserve(lane, length).await);
                continue;
            };
            let _watch = AbortOnDropHandle::new(tokio::spawn(end_if_stalled(seat, pool.clone())));
            *data = Bytes::from_owner(Unread { bytes, _room: room, _watch });
        }
        return Ok(Response::from_parts(response, Body::new(Resumed { first, rest })));
    }
}

async fn end_if_stalled(seat: Arc<Seat>, pool: Pool) {
    loop {
        let before = seat.sent_bytes();
        let _ = pool.unless_stalled(pending::<()>()).await;
        if seat.sent_bytes() - before < PROGRESS_BYTES {
            return seat.end();
        }
    }
}

/// A reply, which is dropped when its last byte has been sent.
struct Unread {
    bytes: Bytes,
    _room: Reservation,
    _watch: AbortOnDropHandle<()>,
}

impl AsRef<[u8]> for Unread {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A body whose first frame has been taken out to be looked at.
struct Resumed {
    first: Polled,
    rest: Body,
}

impl http_body::Body for Resumed {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        match self.first.take() {
            None => Pin::new(&mut self.rest).poll_frame(cx),
            first => Poll::Ready(first),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.rest.is_end_stream()
    }
}
