//! `Watch`: a task for each stream, which goes as fast as its client reads.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::limits::MAX_WATCHES;
use atoll_api::v1::{WatchRequest, WatchResponse};
use atoll_placement::Listing;
use atoll_runtime::Error;
use atoll_server::Shutdown;
use atoll_server::access::Rights;
use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::api::Reply;
use crate::services::Services;
use crate::transport::News;

pub(super) type Changes = ReceiverStream<Result<WatchResponse, Status>>;
pub(super) type Sink = mpsc::Sender<Result<WatchResponse, Status>>;

pub(super) async fn watch(
    node: Arc<Services>,
    rights: Rights,
    request: WatchRequest,
) -> Reply<Changes> {
    let asked = Listing::new(&request.directory, request.recursive).map_err(Error::from)?;
    let path = node.objects.examiner.real_path(&rights, asked.directory()).await?;
    let listing = Listing::of(path, asked.is_recursive(), asked.role());
    // It keeps a call open for each bucket, and the connection to one owner carries only so many.
    let (table, mut calls) = (node.router.tables.current(), HashMap::<_, usize>::new());
    table
        .pieces_of(listing.range())
        .for_each(|(_, bucket)| *calls.entry(bucket.owner).or_default() += 1);
    let weight = calls.into_values().max().unwrap_or(1).min(MAX_WATCHES);
    let permit =
        node.watch_permits.clone().try_acquire_many_owned(weight as u32).map_err(|_| {
            Status::resource_exhausted(format!(
                "this node serves up to {MAX_WATCHES} watches, and this one counts as {weight}"
            ))
        })?;
    Ok(stream(&node.server.clone(), rights, |sink| async move {
        let _permit = permit;
        let mut news = std::pin::pin!(node.objects.watches.watch(&listing).await?);
        let _ = sink.send(Ok(WatchResponse { ready: true, ..WatchResponse::default() })).await;
        while let Some(News { changes, missed, .. }) = news.try_next().await? {
            if missed || !changes.is_empty() {
                let _ = sink.send(Ok(WatchResponse { ready: false, missed, changes })).await;
            }
        }
        Ok(())
    })
    .into())
}

/// Runs `feed` until it fails, its client goes, its rights change, or the server closes.
pub(super) fn stream<F>(server: &Shutdown, rights: Rights, feed: impl FnOnce(Sink) -> F) -> Changes
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sink, changes) = mpsc::channel(1);
    let (feed, closing) = (feed(sink.clone()), server.asked.clone());
    tokio::spawn(async move {
        let failure = tokio::select! {
            result = feed => result.err(),
            () = closing.cancelled() => None,
            () = rights.until_withdrawn() => Some(Status::unavailable("the user's rights have changed")),
            () = sink.closed() => return,
        };
        let _ = sink.send(Err(failure.unwrap_or_else(|| Error::stopping().into()))).await;
    });
    ReceiverStream::new(changes)
}
