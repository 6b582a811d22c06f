//! What every call to a node passes through: is it meant for this node, and is there memory for it?

use std::sync::Arc;

use atoll_api::limits::{MAX_ATTRIBUTE_BYTES, MAX_BATCH_KEYS, MAX_PIECE_BYTES};
use atoll_api::{headers, net};
use atoll_placement::{Address, MAX_KEY_BYTES, NodeId};
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::{Lane, Reservation};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use super::undecodable::explain_query;
use super::unread;
use crate::intake::Intake;
use crate::metrics::NodeMetrics;
use crate::remote::RemoteServices;
use crate::services::Services;

/// The largest piece of a value, with attributes, key and framing.
pub(super) const MAX_MESSAGE_BYTES: usize = (MAX_PIECE_BYTES + 8 * MAX_ATTRIBUTE_BYTES) as usize;
/// The flag and the length before each gRPC message.
const PREFIX_BYTES: usize = 5;
/// The longest key, with its tag and its length, and those of a message around it.
const KEY_FIELD_BYTES: usize = MAX_KEY_BYTES + 7;
/// What a call takes beside its message.
const CALL_BYTES: usize = 2 << 10;
/// What a call takes while it is under way, with its task and its stream.
const WAITING_BYTES: usize = 8 << 10;
const WINDOW_BYTES: usize = net::STREAM_WINDOW_BYTES as usize;
const METHODS: [&str; 21] = [
    "Get",
    "GetStream",
    "Stat",
    "BatchGet",
    "List",
    "Put",
    "PutStream",
    "Delete",
    "Commit",
    "Watch",
    "Make",
    "Remove",
    "Describe",
    "ListBelow",
    "SetAttributes",
    "Rename",
    "MakeLink",
    "Query",
    "Acquire",
    "Renew",
    "Release",
];
/// A remote group's write, on its way through a home node.
const RELAYED_WRITE: &str = "/atoll.internal.v1.Home/Write";

/// A node at home or in a remote group.
pub(super) trait Gate: Send + Sync + 'static {
    fn parts(&self) -> (NodeId, Timing, &Intake, &NodeMetrics);

    fn lane(&self, address: &Address) -> Lane;

    /// Refuses a call that is meant for another volume.
    fn check_volume(&self, meant: Option<&str>) -> Result<(), Status>;

    /// The table version of the routes that this node gives to clients.
    fn table_version(&self) -> u64;
}

impl Gate for Services {
    fn parts(&self) -> (NodeId, Timing, &Intake, &NodeMetrics) {
        (self.id(), self.router.timing, &self.intake, &self.metrics)
    }

    fn lane(&self, address: &Address) -> Lane {
        self.router.lane(address)
    }

    fn check_volume(&self, meant: Option<&str>) -> Result<(), Status> {
        self.control.check_volume(meant)
    }

    fn table_version(&self) -> u64 {
        self.router.tables.version()
    }
}

impl Gate for RemoteServices {
    fn parts(&self) -> (NodeId, Timing, &Intake, &NodeMetrics) {
        (self.id, self.timing, &self.intake, &self.metrics)
    }

    fn lane(&self, address: &Address) -> Lane {
        self.pages.lane(address)
    }

    /// Only a caller that means an owner names a volume.
    fn check_volume(&self, meant: Option<&str>) -> Result<(), Status> {
        meant.map_or(Ok(()), |_| {
            Err(Status::unavailable("this address now belongs to a remote group"))
        })
    }

    fn table_version(&self) -> u64 {
        0
    }
}

pub(super) async fn admit<G: Gate>(
    State(node): State<Arc<G>>,
    request: Request,
    next: Next,
) -> Response {
    let path = request.uri().path();
    let method =
        ["/atoll.v1.Objects/", "/atoll.v1.Directories/", "/atoll.v1.Queries/", "/atoll.v1.Locks/"]
            .iter()
            .find_map(|service| path.strip_prefix(service));
    let method = METHODS.into_iter().find(|known| Some(*known) == method);
    let (.., metrics) = node.parts();
    let began = Instant::now();
    let mut response = call(&*node, method, request, next).await.unwrap_or_else(Status::into_http);
    if method == Some("Query") {
        response = explain_query(response);
    }
    if let Some(method) = method {
        metrics.request_seconds.with_label_values(&[method]).observe(began.elapsed().as_secs_f64());
        let code = response
            .headers()
            .get(Status::GRPC_STATUS)
            .map(|code| Code::from_bytes(code.as_bytes()));
        if matches!(code, Some(Code::Unavailable | Code::DataLoss)) {
            metrics.request_failures.inc();
        }
    }
    response.headers_mut().insert(headers::TABLE_VERSION, node.table_version().into());
    response
}

async fn call(
    node: &impl Gate,
    method: Option<&str>,
    request: Request,
    next: Next,
) -> Result<Response, Status> {
    let (id, timing, intake, _) = node.parts();
    node.check_volume(header(&request, headers::VOLUME))?;
    if header(&request, headers::NODE).is_some_and(|meant| meant.parse() != Ok(id.0)) {
        return Err(Status::unavailable("the key's owner has restarted"));
    }
    let _place = match method {
        None | Some("Watch" | "Acquire") => None,
        Some("PutStream" | "GetStream") => Some(wait_in_line(node, WAITING_BYTES + WINDOW_BYTES)?),
        Some(_) => Some(wait_in_line(node, WAITING_BYTES)?),
    };
    let may_reply_much =
        matches!(method, Some("Get" | "BatchGet" | "List" | "ListBelow" | "Query"));
    let run = |request| async move {
        match may_reply_much {
            true => unread::read(&intake.replies, 2 * MAX_MESSAGE_BYTES, request, next).await,
            false => Ok(next.run(request).await),
        }
    };
    if !matches!(method, Some("Put" | "BatchGet" | "Commit" | "Query"))
        && request.uri().path() != RELAYED_WRITE
    {
        return run(request).await;
    }
    // The limit keeps a caller that never sends its message from holding the memory.
    let limit = timing.request();
    let busy =
        |_| Status::unavailable("the node has had no memory for this request; it is overloaded");
    let (request, _room) =
        timeout(limit, reserve_for_message(node, request, method == Some("Commit")))
            .await
            .map_err(busy)??;
    let late = |_| Status::unavailable("the request did not finish in time");
    timeout(limit * 3, run(request)).await.map_err(late)?
}

/// Refuses a call at once if too many are under way. To hold them all would take memory without
/// end, and each would wait until its caller had given up.
fn wait_in_line(node: &impl Gate, bytes: usize) -> Result<Reservation, Status> {
    let (_, _, intake, metrics) = node.parts();
    intake.calls.try_reserve(bytes).ok_or_else(|| {
        metrics.overload_refusals.inc();
        Status::unavailable(
            "the node is overloaded: too many calls are waiting; send fewer at once",
        )
    })
}

fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}

/// Reads just the length and the key of a message, and waits for that much memory. Flow control
/// keeps the rest with the sender until then, which is how writers are slowed.
async fn reserve_for_message(
    node: &impl Gate,
    request: Request,
    is_nested: bool,
) -> Result<(Request, Reservation), Status> {
    let directory = header(&request, headers::DIRECTORY).and_then(|hash| hash.parse().ok());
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
            "the message has {length} bytes; the limit is {MAX_PIECE_BYTES} bytes (1 MiB) for a transaction, \
             or for a value in Put, beyond which PutStream takes it, and {MAX_BATCH_KEYS} keys for a batch"
        )));
    }
    read_up_to(&mut head, PREFIX_BYTES + length.min(KEY_FIELD_BYTES)).await?;
    let key =
        directory.map(Address::first_with).or_else(|| first_key(&head[PREFIX_BYTES..], is_nested));
    let ((_, _, intake, _), lane) = (node.parts(), key.map(|address| node.lane(&address)));
    let _received = wait_in_line(node, length.min(WINDOW_BYTES))?;
    let room = intake.messages.reserve(lane.unwrap_or_default(), length + CALL_BYTES).await;
    let rest = stream::try_unfold((frames, intake.messages.clone()), async |(mut frames, pool)| {
        let frame = pool.unless_stalled(frames.try_next()).await?;
        let frame = frame.map_err(|error| Status::from_error(error.into_inner()))?;
        Ok::<_, Status>(frame.map(|frame| (frame, (frames, pool))))
    });
    let body = Body::from_stream(stream::iter([Ok(head)]).chain(rest));
    Ok((Request::from_parts(parts, body), room))
}

/// The key that a message starts with, or that its first field does. Encoders write field 1 first,
/// but need not.
fn first_key(mut message: &[u8], is_nested: bool) -> Option<Address> {
    const FIELD_1_OF_BYTES: u8 = 0x0a;
    if is_nested {
        message = message.get(1..)?;
        prost::decode_length_delimiter(&mut message).ok()?;
    }
    let mut rest = message.strip_prefix(&[FIELD_1_OF_BYTES])?;
    let length = prost::decode_length_delimiter(&mut rest).ok()?;
    Address::of(rest.get(..length)?).ok()
}
