//! What every call to a node passes through: is it meant for this node, and is there memory for it?

use std::sync::Arc;

use atoll_api::headers;
use atoll_api::limits::{MAX_ATTRIBUTE_BYTES, MAX_BATCH_KEYS, MAX_PIECE_BYTES};
use atoll_placement::{Address, MAX_KEY_BYTES};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use bytes::{Buf, Bytes};
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use crate::Node;
use crate::pool::Reservation;

/// The largest piece of a value, with attributes, key and framing.
pub(super) const MAX_MESSAGE_BYTES: usize = (MAX_PIECE_BYTES + 8 * MAX_ATTRIBUTE_BYTES) as usize;
/// The flag and the length before each gRPC message.
const PREFIX_BYTES: usize = 5;
/// The longest key, with its tag and its length.
const KEY_FIELD_BYTES: usize = MAX_KEY_BYTES + 3;
/// What a call takes beside its message.
const CALL_BYTES: usize = 2 << 10;
const METHODS: [&str; 8] =
    ["Get", "GetStream", "Stat", "BatchGet", "List", "Put", "PutStream", "Delete"];

pub(super) async fn admit(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let method = request.uri().path().strip_prefix("/atoll.v1.Objects/");
    let method = METHODS.into_iter().find(|known| Some(*known) == method);
    let began = Instant::now();
    let mut response = call(&node, method, request, next).await.unwrap_or_else(Status::into_http);
    if let Some(method) = method {
        node.metrics
            .request_seconds
            .with_label_values(&[method])
            .observe(began.elapsed().as_secs_f64());
        let code = response
            .headers()
            .get(Status::GRPC_STATUS)
            .map(|code| Code::from_bytes(code.as_bytes()));
        if matches!(code, Some(Code::Unavailable | Code::DataLoss)) {
            node.metrics.request_failures.inc();
        }
    }
    response.headers_mut().insert(headers::TABLE_VERSION, node.router.tables.version().into());
    response
}

async fn call(
    node: &Node,
    method: Option<&str>,
    request: Request,
    next: Next,
) -> Result<Response, Status> {
    node.control.check_volume(header(&request, headers::VOLUME))?;
    if header(&request, headers::NODE).is_some_and(|meant| meant.parse() != Ok(node.id().0)) {
        return Err(Status::unavailable("the key's owner has restarted"));
    }
    if !matches!(method, Some("Put" | "BatchGet")) {
        return Ok(next.run(request).await);
    }
    // The limit keeps a caller that never sends its message from holding the memory.
    let limit = node.router.timing.request();
    let busy =
        |_| Status::unavailable("the node has had no memory for this request; it is overloaded");
    let (request, _room) =
        timeout(limit, reserve_for_message(node, request)).await.map_err(busy)??;
    let late = |_| Status::unavailable("the request did not finish in time");
    timeout(limit * 3, next.run(request)).await.map_err(late)
}

fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}

/// Reads just the length and the key of a message, and waits for that much memory. Flow control
/// keeps the rest with the sender until then, which is how writers are slowed.
async fn reserve_for_message(
    node: &Node,
    request: Request,
) -> Result<(Request, Reservation), Status> {
    let (parts, body) = request.into_parts();
    let mut frames = body.into_data_stream();
    let mut head = Bytes::new();
    let mut read_up_to = async |head: &mut Bytes, length| {
        while head.len() < length {
            let Some(Ok(frame)) = frames.next().await else {
                return Err(Status::invalid_argument("the request's message is cut short"));
            };
            *head = if head.is_empty() { frame } else { [head.clone(), frame].concat().into() };
        }
        Ok(())
    };
    read_up_to(&mut head, PREFIX_BYTES).await?;
    let length = (&head[1..]).get_u32() as usize;
    if length > MAX_MESSAGE_BYTES {
        return Err(Status::invalid_argument(format!(
            "the message has {length} bytes; the limit is {MAX_PIECE_BYTES} bytes (1 MiB) for a value in Put, \
             beyond which PutStream takes it, and {MAX_BATCH_KEYS} keys for a batch"
        )));
    }
    read_up_to(&mut head, PREFIX_BYTES + length.min(KEY_FIELD_BYTES)).await?;
    let lane = first_key(&head[PREFIX_BYTES..]).map(|address| node.router.lane(&address));
    let room = node.intake.reserve(lane.unwrap_or_default(), length + CALL_BYTES).await;
    let body = Body::from_stream(stream::iter([Ok(head)]).chain(frames));
    Ok((Request::from_parts(parts, body), room))
}

/// The key that a message starts with. Encoders write field 1 first, but need not.
fn first_key(message: &[u8]) -> Option<Address> {
    const FIELD_1_OF_BYTES: u8 = 0x0a;
    let mut rest = message.strip_prefix(&[FIELD_1_OF_BYTES])?;
    let length = prost::decode_length_delimiter(&mut rest).ok()?;
    Address::of(rest.get(..length)?).ok()
}
