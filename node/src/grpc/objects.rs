//! The `Objects` service.

use atoll_api::limits::{self, MAX_BATCH_KEYS};
use atoll_api::v1::batch_get_response::{Entry, entry};
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{
    BatchGetRequest, BatchGetResponse, CommitRequest, CommitResponse, DeleteRequest,
    DeleteResponse, GetRequest, ListRequest, ListResponse, Object, ObjectInfo, PutRequest,
    PutResponse, PutStreamRequest, StatRequest, WatchRequest, objects_server,
};
use atoll_api::{headers, net};
use atoll_core::stored;
use atoll_engine::write::Outcome;
use atoll_placement::Listing;
use atoll_runtime::Error;
use atoll_server::access::Rights;
use bytes::Bytes;
use futures::stream;
use prost::Message;
use tokio::time::timeout;
use tonic::{Request, Status, Streaming};

use super::api::{Api, Reply, STALL, address};
use super::{commit, reads, watch};
use crate::objects::Objects;
use crate::services::Services;
use crate::transport::BatchEntry;

#[tonic::async_trait]
impl objects_server::Objects for Api<Services> {
    async fn get(&self, request: Request<GetRequest>) -> Reply<Object> {
        let (reader, request) = self.open(request);
        reads::get(&reader, request).await
    }

    type GetStreamStream = reads::Pieces;

    async fn get_stream(&self, request: Request<GetRequest>) -> Reply<Self::GetStreamStream> {
        let (reader, request) = self.open(request);
        reads::get_stream(reader.into_owned(), request).await
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<ObjectInfo> {
        let (reader, request) = self.open(request);
        reads::stat(&reader, request).await
    }

    async fn batch_get(&self, request: Request<BatchGetRequest>) -> Reply<BatchGetResponse> {
        let (reader, BatchGetRequest { keys }) = self.open(request);
        limits::check_batch(keys.len()).map_err(Error::from)?;
        let addresses = keys.iter().map(|key| address(key)).collect::<Result<Vec<_>, _>>()?;
        let entries =
            self.0.objects.gatherer.batch_get(&reader, &addresses).await?.into_iter().zip(keys);
        let entry = |(entry, key): (BatchEntry, _)| {
            let omitted = entry.is_omitted().then_some(entry::Result::Omitted(true));
            let object = |record| reads::small_object(key, record);
            Entry {
                result: entry.record.map(object).map(entry::Result::Object).or(omitted),
                version: entry.version,
            }
        };
        Ok(BatchGetResponse { entries: entries.map(entry).collect() }.into())
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let (reader, request) = self.open(request);
        let listing = Listing::new(&request.directory, request.recursive).map_err(Error::from)?;
        let (objects, next_page_token) =
            page(&self.0.objects, &reader.rights, &listing, request).await?;
        Ok(ListResponse { objects, next_page_token }.into())
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let (reader, PutRequest { key, value, options }) = self.open(request);
        limits::check_piece(value.len()).map_err(Error::from)?;
        written(
            self.0
                .objects
                .writes
                .put_value(&reader, address(&key)?, value, options.unwrap_or_default())
                .await?,
        )
    }

    async fn put_stream(
        &self,
        request: Request<Streaming<PutStreamRequest>>,
    ) -> Reply<PutResponse> {
        let (reader, mut parts) = self.open(request);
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
                .writes
                .put_stream(&reader, address(&key)?, size, pieces, options.unwrap_or_default())
                .await?,
        )
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (reader, DeleteRequest { key, if_version, request_id }) = self.open(request);
        match self.0.objects.writes.delete(&reader, address(&key)?, if_version, request_id).await? {
            Outcome::Deleted { existed } => Ok(DeleteResponse { existed }.into()),
            other => Err(refusal(other)),
        }
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<CommitResponse> {
        let (reader, request) = self.open(request);
        commit::commit(&self.0.objects, &reader.rights, request).await
    }

    type WatchStream = watch::Changes;

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        watch::watch(self.0.clone(), Rights::of(&request), request.into_inner()).await
    }
}

/// The page of a listing that a request asks for, and the token of the next.
pub(super) async fn page(
    objects: &Objects,
    rights: &Rights,
    listing: &Listing,
    ListRequest { page_size, page_token, .. }: ListRequest,
) -> Result<(Vec<ObjectInfo>, Bytes), Error> {
    limits::check_batch(page_size as usize)?;
    let limit = if page_size == 0 { MAX_BATCH_KEYS as usize } else { page_size as usize };
    let from =
        (!page_token.is_empty()).then(|| stored::Address::decode_length_delimited(page_token));
    let from = from.transpose().map_err(|_| Error::Invalid("that is not a page token".into()))?;
    let page = objects.listings.list(rights, listing, from.map(Into::into), limit).await?;
    let token = page.next.map(|next| stored::Address::from(next).encode_length_delimited_to_vec());
    Ok((page.objects, token.unwrap_or_default().into()))
}

pub(super) async fn next_part(
    parts: &mut Streaming<PutStreamRequest>,
) -> Result<Option<Part>, Error> {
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

fn written(outcome: Outcome) -> Reply<PutResponse> {
    match outcome {
        Outcome::Written { version } => Ok(PutResponse { version }.into()),
        other => Err(refusal(other)),
    }
}

fn refusal(outcome: Outcome) -> Status {
    let Outcome::Conflict { version } = outcome else {
        return Error::reused_request_id().into();
    };
    let mut status = Status::failed_precondition(match version {
        0 => "the condition does not hold: there is no such object".to_owned(),
        _ => format!("the condition does not hold: the object has version {version}"),
    });
    status.metadata_mut().insert(headers::CURRENT_VERSION, version.into());
    status
}
