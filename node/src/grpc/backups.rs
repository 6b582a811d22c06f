//! The `Backups` service.

use atoll_api::bad_message;
use atoll_api::internal::{self as wire, Empty, Snapshot, backups_server};
use atoll_core::Malformed;
use atoll_core::blobs::{Blob, CHUNK_IN_TRANSIT_BYTES};
use atoll_core::stored::{self, log_entry};
use atoll_placement::BucketId;
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Lane;
use atoll_server::access::Rights;
use atoll_store::blobs::chunk_path;
use atoll_store::bucket::StoredBucket;
use atoll_store::{pins, writers};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status};

use super::api::{Api, Reply, STALL};
use super::backup_barrier::checkpoint_all;
use crate::services::Services;

/// The rows of one message.
const PAGE_BYTES: usize = 128 << 10;
/// What a scan takes beside its read-ahead: its pages on their way.
const PAGES_BYTES: usize = 4 * PAGE_BYTES;
/// The least and the most that a scan takes in all. Otherwise it gets the whole lane, since few
/// large reads cost the volume less than many small ones.
const SCAN_BYTES: (usize, usize) = (1 << 20, 8 << 20);
/// Backups get no more than half of the memory for transfers.
const LANE: Lane = Lane(u64::MAX);

type Pages = mpsc::Sender<Result<stored::BackupRows, Status>>;

fn admit<T>(request: Request<T>) -> Result<T, Error> {
    Rights::of(&request).check_all("take a backup").map(|()| request.into_inner())
}

#[tonic::async_trait]
impl backups_server::Backups for Api<Services> {
    async fn begin(&self, request: Request<Empty>) -> Reply<Snapshot> {
        admit(request)?;
        let (node, id) = (&*self.0, rand::random());
        pins::set(&node.volume, id).await.map_err(Error::from)?;
        let taken_at_ms = unix_ms();
        let snapshot = async {
            let buckets = checkpoint_all(node).await?;
            // Only now, so that the answer covers every write that the checkpoints have.
            let only_redis_writers = writers::are_only_redis(&node.volume).await?;
            let volume = Some(node.volume.info());
            Ok::<_, Error>(Snapshot { id, volume, taken_at_ms, buckets, only_redis_writers })
        };
        match snapshot.await {
            Ok(snapshot) => Ok(snapshot.into()),
            Err(error) => {
                // It would expire by itself. The checkpoints go after it.
                let _ = pins::remove(&node.volume, id).await;
                Err(error.into())
            }
        }
    }

    type ReadRowsStream = ReceiverStream<Result<stored::BackupRows, Status>>;

    async fn read_rows(
        &self,
        request: Request<wire::ReadRowsRequest>,
    ) -> Reply<Self::ReadRowsStream> {
        let (request, node, (pages, stream)) = (admit(request)?, self.0.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            let sent = tokio::select! {
                sent = send_rows(&node, request, &pages) => sent,
                () = node.server.asked.cancelled() => Err(Error::stopping()),
            };
            // However long it takes, so that a stream that was cut short never ends like a whole
            // one.
            if let Err(error) = sent {
                let _ = pages.send(Err(error.into())).await;
            }
        });
        Ok(ReceiverStream::new(stream).into())
    }

    async fn read_chunk(
        &self,
        request: Request<wire::ReadChunkRequest>,
    ) -> Reply<wire::ReadChunkResponse> {
        let wire::ReadChunkRequest { blob, index } = admit(request)?;
        let path = chunk_path(
            Blob::try_from(blob.ok_or(Malformed("blob")).map_err(bad_message)?)
                .map_err(bad_message)?
                .chunk(index),
        );
        let _room = self.0.objects.reader.transfers.reserve(LANE, CHUNK_IN_TRANSIT_BYTES).await;
        let data = self.0.volume.read_required(&path).await.map_err(Error::from)?;
        Ok(wire::ReadChunkResponse { data }.into())
    }

    async fn renew(&self, request: Request<Snapshot>) -> Reply<Empty> {
        pins::set(&self.0.volume, admit(request)?.id).await.map_err(Error::from)?;
        Ok(Empty {}.into())
    }

    async fn end(&self, request: Request<Snapshot>) -> Reply<Empty> {
        let (Snapshot { id, buckets, .. }, volume) = (admit(request)?, &self.0.volume);
        let release = async |bucket: wire::snapshot::Bucket| {
            StoredBucket::new(volume, BucketId(bucket.id)).release(&bucket.checkpoint).await
        };
        // In this order, since the pin keeps a retired bucket's manifest from being deleted.
        // A checkpoint that stays is removed by its bucket's owner, once there is no pin.
        join_all(buckets.into_iter().map(release)).await;
        pins::remove(volume, id).await.map_err(Error::from)?;
        Ok(Empty {}.into())
    }
}

/// The last page is empty. A proxy may end a stream as if it were whole.
async fn send_rows(
    node: &Services,
    request: wire::ReadRowsRequest,
    pages: &Pages,
) -> Result<(), Error> {
    let bucket = request.bucket.ok_or(Malformed("bucket"))?;
    let transfers = &node.objects.reader.transfers;
    let scan_bytes = transfers.lane_bytes().clamp(SCAN_BYTES.0, SCAN_BYTES.1);
    let _room = transfers.reserve(LANE, scan_bytes).await;
    let stored = StoredBucket::new(&node.volume, BucketId(bucket.id));
    let range = request.from.max(Bytes::from_static(&[0]))..Bytes::from_static(&[u8::MAX]);
    let rows = stored.rows(Some(&bucket.checkpoint), range, scan_bytes - PAGES_BYTES).await?;
    let mut rows = std::pin::pin!(rows);
    let mut has_ended = false;
    loop {
        let (mut page, mut bytes) = (stored::BackupRows::default(), 0);
        while bytes < PAGE_BYTES && !has_ended {
            let row = rows.try_next().await?;
            has_ended = row.is_none();
            if let Some((key, value)) = row {
                bytes += key.len() + value.len();
                page.rows.push(log_entry::Row { key, value: Some(value) });
            }
        }
        let sent = pages.send_timeout(Ok(page), STALL).await;
        sent.map_err(|_| Error::Unavailable("the backup has stopped reading".into()))?;
        if bytes == 0 {
            return Ok(());
        }
    }
}
