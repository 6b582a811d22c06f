//! Values in chunks: writing them to the volume.
//!
//! Memory is reserved chunk by chunk, so transfers share the pool and none needs more of it for
//! being large.

use std::sync::Arc;

use atoll_api::Reason;
use atoll_core::blobs::{Blob, BlobId, CHUNK_BYTES, Chunk};
use atoll_engine::write::{Action, Write};
use atoll_runtime::Error;
use atoll_runtime::pool::{Lane, Pool, Reservation};
use atoll_store::blobs::{self, chunk_path};
use atoll_store::{StorageError, Volume};
use bytes::{Bytes, BytesMut};
use futures::{Stream, TryStreamExt, stream};

use super::dispatcher::Dispatcher;
use crate::owner::Owner;

/// How many chunks of one value are written at once.
const WRITES_IN_FLIGHT: usize = 8;

/// Writes the chunks of large values. Committing their records is left to the caller.
pub(crate) struct LargeValues {
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) owner: Arc<Owner>,
    pub(super) volume: Volume,
    pub(super) transfers: Pool,
}

impl LargeValues {
    /// Writes the chunks of a value that is at hand, for the caller to commit.
    pub(super) async fn upload_value(
        &self,
        value: Bytes,
        step: impl Fn(Action) -> Write,
    ) -> Result<Upload<'_>, Error> {
        let blob = Blob::new(BlobId(rand::random()), value.len() as u64);
        self.dispatcher.write(step(Action::BeginUpload(blob))).await?;
        self.fill(blob, stream::iter([Ok(value)]), true, step).await
    }

    /// Writes the chunks of a blob whose upload has begun. `is_paid_for` says that the pieces are
    /// in memory that is reserved already.
    pub(super) async fn fill(
        &self,
        blob: Blob,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        is_paid_for: bool,
        step: impl Fn(Action) -> Write,
    ) -> Result<Upload<'_>, Error> {
        let abandon = Some(step(Action::AbandonUpload(blob)));
        let mut upload = Upload { values: self, blob, abandon, may_commit: false };
        self.write_chunks(blob, pieces, is_paid_for).await?;
        upload.may_commit = true;
        Ok(upload)
    }

    async fn write_chunks(
        &self,
        blob: Blob,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        is_paid_for: bool,
    ) -> Result<(), Error> {
        let next_chunk = |(mut pieces, mut rest, index): (_, Bytes, u64)| async move {
            let offset = index * CHUNK_BYTES as u64;
            let wanted = blob.size.saturating_sub(offset).min(CHUNK_BYTES as u64) as usize;
            if wanted == 0 {
                // Reading on to the end finds a stream that is too long.
                return TryStreamExt::try_collect::<Vec<Bytes>>(pieces).await.map(|_| None);
            }
            // An upload waits for no owner here, only for its client and the volume.
            let room = if is_paid_for {
                None
            } else {
                Some(self.transfers.reserve(Lane::default(), wanted).await)
            };
            let chunk = take(wanted, &mut rest, &mut pieces, &self.transfers).await?;
            Ok(Some(((blob.chunk(index), chunk, room), (pieces, rest, index + 1))))
        };
        let write = |(chunk, data, room)| self.write_chunk(chunk, data, room);
        stream::try_unfold((pieces, Bytes::new(), 0), next_chunk)
            .try_for_each_concurrent(WRITES_IN_FLIGHT, write)
            .await
    }

    async fn write_chunk(
        &self,
        chunk: Chunk,
        data: Bytes,
        _room: Option<Reservation>,
    ) -> Result<(), Error> {
        self.owner.space.admit_next_chunk()?;
        match self.volume.write(&chunk_path(chunk), data).await {
            Err(full @ StorageError::Unavailable { is_full: true, .. }) => {
                Err(Error::Refused(Reason::Full, full.to_string()))
            }
            result => Ok(result?),
        }
    }
}

/// The next `wanted` bytes: first the `rest` of a piece, then more `pieces`.
async fn take(
    wanted: usize,
    rest: &mut Bytes,
    pieces: &mut (impl Stream<Item = Result<Bytes, Error>> + Unpin),
    pool: &Pool,
) -> Result<Bytes, Error> {
    let mut taken = BytesMut::new();
    while taken.len() < wanted {
        if rest.is_empty() {
            *rest = pool.unless_stalled(pieces.try_next()).await??.ok_or_else(Error::stopping)?;
        }
        let part = rest.split_to(rest.len().min(wanted - taken.len()));
        if part.len() == wanted {
            return Ok(part);
        }
        taken.reserve(wanted - taken.len());
        taken.extend_from_slice(&part);
    }
    Ok(taken.freeze())
}

/// Passes pieces on, and fails unless they add up to `size`. A cancelled call looks like the end
/// of its stream, so the size is the only proof that a value is whole.
pub(super) fn exactly(
    size: u64,
    pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin {
    let mismatch = move |received| {
        Error::Invalid(format!("the header gives {size} bytes, but the stream has {received}"))
    };
    Box::pin(stream::try_unfold((pieces, 0), move |(mut pieces, mut received)| async move {
        while let Some(piece) = pieces.try_next().await? {
            received += piece.len() as u64;
            if received > size {
                return Err(mismatch("more".to_owned()));
            } else if !piece.is_empty() {
                return Ok(Some((piece, (pieces, received))));
            }
        }
        if received < size { Err(mismatch(received.to_string())) } else { Ok(None) }
    }))
}

/// The chunks of a value whose record has yet to commit. Dropping it without [`Self::keep`] tells
/// the owner, so that the chunks are deleted soon.
pub(super) struct Upload<'a> {
    values: &'a LargeValues,
    pub(super) blob: Blob,
    abandon: Option<Write>,
    /// Until a commit may have been sent, the chunks can go at once. That needs no log, and so
    /// works on a volume that they have filled.
    may_commit: bool,
}

impl Upload<'_> {
    pub(super) fn keep(mut self) {
        self.abandon = None;
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if let (Some(write), Ok(runtime)) =
            (self.abandon.take(), tokio::runtime::Handle::try_current())
        {
            let (dispatcher, volume) = (self.values.dispatcher.clone(), self.values.volume.clone());
            let (blob, may_commit) = (self.blob, self.may_commit);
            runtime.spawn(async move {
                if !may_commit {
                    // What this misses, the owner deletes later.
                    let _ = blobs::delete(&volume, blob).await;
                }
                dispatcher.write(write).await
            });
        }
    }
}
