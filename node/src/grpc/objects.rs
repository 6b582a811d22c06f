//! The `Objects` service.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::{self as wire, Record};
use atoll_api::limits::{self, MAX_BATCH_KEYS, MAX_PIECE_BYTES, STREAM_PIECE_BYTES};
use atoll_api::v1::batch_get_response::{Entry, entry};
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{
    BatchGetRequest, BatchGetResponse, DeleteRequest, DeleteResponse, GetRequest,
    GetStreamResponse, ListRequest, ListResponse, Object, ObjectInfo, PutRequest, PutResponse,
    PutStreamRequest, StatRequest, objects_server,
};
use atoll_api::{headers, net};
use atoll_placement::{Address, Listing};
use bytes::Bytes;
use futures::{TryStreamExt, stream};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Api;
use crate::Node;
use crate::cache::Source;
use crate::error::Error;
use crate::objects::{BatchEntry, Found, Outcome, info_of};

/// A stream whose client moves nothing for this long is ended, since it holds memory.
const STALL: Duration = Duration::from_secs(30);

type Reply<T> = Result<Response<T>, Status>;
type Pieces = mpsc::Sender<Result<GetStreamResponse, Status>>;

/// An object that a read has found, and the part of its value that was asked for.
struct Reading {
    address: Address,
    record: Record,
    info: ObjectInfo,
    range: Range<u64>,
    source: Source,
}

#[tonic::async_trait]
impl objects_server::Objects for Api<Node> {
    async fn get(&self, request: Request<GetRequest>) -> Reply<Object> {
        let Reading { address, record, info, range, source } =
            self.begin_read(request.into_inner()).await?;
        let length = range.end - range.start;
        if length > MAX_PIECE_BYTES {
            return Err(Status::out_of_range(format!(
                "that is {length} bytes, and Get returns up to {MAX_PIECE_BYTES}; use GetStream or a range"
            )));
        }
        let (value, value_source) = self.0.objects.read_range(&address, &record, range).await?;
        self.0.metrics.count_read(source.max(value_source));
        Ok(Object { info: Some(info), value }.into())
    }

    type GetStreamStream = ReceiverStream<Result<GetStreamResponse, Status>>;

    async fn get_stream(&self, request: Request<GetRequest>) -> Reply<Self::GetStreamStream> {
        let reading = self.begin_read(request.into_inner()).await?;
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(send_pieces(self.0.clone(), reading, sender));
        Ok(ReceiverStream::new(receiver).into())
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<ObjectInfo> {
        let reading = self
            .begin_read(GetRequest { key: request.into_inner().key, ..Default::default() })
            .await?;
        self.0.metrics.count_read(reading.source);
        Ok(reading.info.into())
    }

    async fn batch_get(&self, request: Request<BatchGetRequest>) -> Reply<BatchGetResponse> {
        let keys = request.into_inner().keys;
        limits::check_batch(keys.len()).map_err(Error::from)?;
        let addresses = keys.iter().map(|key| address(key)).collect::<Result<Vec<_>, _>>()?;
        let entries = self.0.objects.batch_get(&addresses).await?.into_iter().zip(keys);
        let entry = |(entry, key)| Entry {
            result: match entry {
                BatchEntry::Absent => None,
                BatchEntry::Omitted => Some(entry::Result::Omitted(true)),
                BatchEntry::Present(record) => Some(entry::Result::Object(Object {
                    info: Some(info_of(key, &record)),
                    value: record.value,
                })),
            },
        };
        Ok(BatchGetResponse { entries: entries.map(entry).collect() }.into())
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let ListRequest { directory, recursive, page_size, page_token } = request.into_inner();
        limits::check_batch(page_size as usize).map_err(Error::from)?;
        let limit = if page_size == 0 { MAX_BATCH_KEYS as usize } else { page_size as usize };
        let listing = Listing::new(&directory, recursive).map_err(Error::from)?;
        let from =
            (!page_token.is_empty()).then(|| wire::Address::decode_length_delimited(page_token));
        let from =
            from.transpose().map_err(|_| Status::invalid_argument("that is not a page token"))?;

        let page = self.0.objects.list(&listing, from.map(Into::into), limit).await?;
        let token =
            page.next.map(|next| wire::Address::from(next).encode_length_delimited_to_vec());
        Ok(ListResponse {
            objects: page.objects,
            next_page_token: token.unwrap_or_default().into(),
        }
        .into())
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let PutRequest { key, value, options } = request.into_inner();
        limits::check_piece(value.len()).map_err(Error::from)?;
        written(self.0.objects.put_value(address(&key)?, value, options.unwrap_or_default()).await?)
    }

    async fn put_stream(
        &self,
        request: Request<Streaming<PutStreamRequest>>,
    ) -> Reply<PutResponse> {
        let mut parts = request.into_inner();
        let Some(Part::Header(Header { key, size, options })) = next_part(&mut parts).await? else {
            return Err(Status::invalid_argument("the first message must be the header"));
        };
        let pieces = Box::pin(stream::try_unfold(parts, |mut parts| async {
            let piece = match next_part(&mut parts).await? {
                Some(Part::Piece(piece)) => piece,
                Some(Part::Header(_)) => {
                    return Err(Error::Invalid("the stream has two headers".into()));
                }
                None => return Ok(None),
            };
            limits::check_piece(piece.len())?;
            Ok(Some((piece, parts)))
        }));
        written(
            self.0
                .objects
                .put_stream(address(&key)?, size, pieces, options.unwrap_or_default())
                .await?,
        )
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let DeleteRequest { key, if_version, request_id } = request.into_inner();
        match self.0.objects.delete(address(&key)?, if_version, request_id).await? {
            Outcome::Deleted { existed } => Ok(DeleteResponse { existed }.into()),
            other => Err(refusal(other)),
        }
    }
}

impl Api<Node> {
    async fn begin_read(&self, request: GetRequest) -> Result<Reading, Status> {
        let address = address(&request.key)?;
        let Found { record, source } = self.0.objects.find(&address).await?;
        let Some(record) = record else {
            self.0.metrics.count_read(source);
            return Err(Status::not_found("there is no such object"));
        };
        let info = info_of(request.key, &record);
        let end = request.length.map_or(u64::MAX, |length| request.offset.saturating_add(length));
        let range = request.offset.min(info.size)..end.min(info.size);
        Ok(Reading { address, record, info, range, source })
    }
}

async fn send_pieces(node: Arc<Node>, reading: Reading, pieces: Pieces) {
    let Reading { address, record, info, range, mut source } = reading;
    let send = async |info, piece| {
        let sent = pieces.send_timeout(Ok(GetStreamResponse { info, piece }), STALL).await;
        sent.map_err(|_| Error::Unavailable("the client has stopped reading".into()))
    };
    let send_all = async {
        send(Some(info), Bytes::new()).await?;
        let mut parts = std::pin::pin!(node.objects.stream_range(&address, &record, range)?);
        while let Some(mut part) = parts.try_next().await? {
            source = source.max(part.source);
            while !part.bytes.is_empty() {
                send(None, part.bytes.split_to(part.bytes.len().min(STREAM_PIECE_BYTES))).await?;
            }
        }
        Ok::<_, Error>(())
    };
    match send_all.await {
        Ok(()) => node.metrics.count_read(source),
        // However long it takes, so that a stream that was cut short never ends like a whole one.
        Err(error) => _ = pieces.send(Err(error.into())).await,
    }
}

async fn next_part(parts: &mut Streaming<PutStreamRequest>) -> Result<Option<Part>, Error> {
    match timeout(STALL, parts.message()).await {
        Ok(Ok(message)) => Ok(message.map(|m| m.part.unwrap_or(Part::Piece(Bytes::new())))),
        Ok(Err(status)) if net::is_transport_failure(&status) => {
            Err(Error::Unavailable(net::reason(&status)))
        }
        Ok(Err(status)) => {
            Err(Error::Invalid(format!("{}; send pieces of up to 1 MiB", status.message())))
        }
        Err(_) => Err(Error::Unavailable("the client has stopped sending".into())),
    }
}

fn address(key: &[u8]) -> Result<Address, Error> {
    Ok(Address::of(key)?)
}

fn written(outcome: Outcome) -> Reply<PutResponse> {
    match outcome {
        Outcome::Written { version } => Ok(PutResponse { version }.into()),
        other => Err(refusal(other)),
    }
}

fn refusal(outcome: Outcome) -> Status {
    let Outcome::Conflict { version } = outcome else {
        return Status::invalid_argument("the request id was used for another kind of write");
    };
    let mut status = Status::failed_precondition(match version {
        0 => "the condition does not hold: there is no such object".to_owned(),
        _ => format!("the condition does not hold: the object has version {version}"),
    });
    status.metadata_mut().insert(headers::CURRENT_VERSION, version.into());
    status
}
