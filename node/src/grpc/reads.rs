//! `Get`, `GetStream` and `Stat`, which are the same at home and in a remote group.

use std::ops::Range;

use atoll_api::limits::{MAX_PIECE_BYTES, STREAM_PIECE_BYTES};
use atoll_api::v1::{GetRequest, GetStreamResponse, Object, ObjectInfo, StatRequest};
use atoll_cache::Source;
use atoll_core::stored::Record;
use atoll_placement::Address;
use atoll_runtime::Error;
use bytes::Bytes;
use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::api::{Reply, STALL, address};
use crate::objects::{Follow, Items, READER_PAUSE, Reader};
use crate::record::{Found, info_of};

pub(super) type Pieces = ReceiverStream<Result<GetStreamResponse, Status>>;

/// An object that a read has found, and the part of its value that was asked for.
struct Reading {
    address: Address,
    record: Record,
    info: ObjectInfo,
    range: Range<u64>,
    source: Source,
}

pub(super) async fn get(reader: &Reader<impl Items>, request: GetRequest) -> Reply<Object> {
    let with_neighbours = request.with_neighbours;
    let Reading { address, record, info, range, source } =
        begin(reader, request, Follow::All).await?;
    let length = range.end - range.start;
    if length > MAX_PIECE_BYTES {
        return Err(Status::out_of_range(format!(
            "that is {length} bytes, and Get returns up to {MAX_PIECE_BYTES}; use GetStream or a range"
        )));
    }
    let (value, value_source) = reader.read_range(&address, &record, range).await?;
    reader.metrics.count_read(source.max(value_source));
    let neighbours = with_neighbours.then(|| reader.neighbours(&address)).into_iter().flatten();
    let neighbours = neighbours.map(|(key, record)| small_object(key, record)).collect();
    Ok(Object { info: Some(info), value, neighbours }.into())
}

/// An object whose record holds its value.
pub(super) fn small_object(key: Bytes, record: Record) -> Object {
    Object { info: Some(info_of(key, &record)), value: record.value, neighbours: Vec::new() }
}

pub(super) async fn get_stream(reader: Reader<impl Items>, request: GetRequest) -> Reply<Pieces> {
    let reading = begin(&reader, request, Follow::All).await?;
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(send_pieces(reader, reading, sender));
    Ok(ReceiverStream::new(receiver).into())
}

pub(super) async fn stat(reader: &Reader<impl Items>, request: StatRequest) -> Reply<ObjectInfo> {
    let follow = if request.no_follow { Follow::Directories } else { Follow::All };
    let reading =
        begin(reader, GetRequest { key: request.key, ..GetRequest::default() }, follow).await?;
    reader.metrics.count_read(reading.source);
    Ok(reading.info.into())
}

async fn begin(
    reader: &Reader<impl Items>,
    request: GetRequest,
    follow: Follow,
) -> Result<Reading, Status> {
    let address = address(&request.key)?;
    let Found { record, source, target } = reader.find_following(&address, follow).await?;
    let Some(record) = record else {
        reader.metrics.count_read(source);
        return Err(Status::not_found("there is no such object"));
    };
    let info = ObjectInfo {
        target: target.as_ref().map(|at| at.key.clone()),
        ..info_of(request.key, &record)
    };
    let address = target.unwrap_or(address);
    let end = request.length.map_or(u64::MAX, |length| request.offset.saturating_add(length));
    let range = request.offset.min(info.size)..end.min(info.size);
    Ok(Reading { address, record, info, range, source })
}

async fn send_pieces(
    reader: Reader<impl Items>,
    reading: Reading,
    pieces: mpsc::Sender<Result<GetStreamResponse, Status>>,
) {
    let Reading { address, record, info, mut range, mut source } = reading;
    let room = async |patience| timeout(patience, pieces.reserve()).await.ok()?.ok();
    let stalled = || Error::Unavailable("the client has stopped reading".into());
    let send_all = async {
        let header = GetStreamResponse { info: Some(info), piece: Bytes::new() };
        room(STALL).await.ok_or_else(stalled)?.send(Ok(header));
        'value: while !range.is_empty() {
            drop(room(STALL).await.ok_or_else(stalled)?);
            let mut parts =
                std::pin::pin!(reader.stream_range(&address, &record, range.clone())?);
            while let Some(mut part) = parts.try_next().await? {
                source = source.max(part.source);
                while !part.bytes.is_empty() {
                    let Some(room) = room(READER_PAUSE).await else { continue 'value };
                    let piece = part.bytes.split_to(part.bytes.len().min(STREAM_PIECE_BYTES));
                    range.start += piece.len() as u64;
                    room.send(Ok(GetStreamResponse { info: None, piece }));
                }
            }
        }
        Ok::<_, Error>(())
    };
    match send_all.await {
        Ok(()) => reader.metrics.count_read(source),
        // However long it takes, so that a stream that was cut short never ends like a whole one.
        Err(error) => _ = pieces.send(Err(error.into())).await,
    }
}
