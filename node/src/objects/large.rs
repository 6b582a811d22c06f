//! Values in chunks: writing them to the volume.
//!
//! Memory is reserved chunk by chunk, so transfers share the pool and none needs more of it for
//! being large.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::{Stream, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::{Action, Objects, Outcome, Write};
use crate::error::Error;
use crate::pool::{Lane, Reservation};
use crate::storage::StorageError;
use crate::storage::blobs::{Blob, CHUNK_BYTES, Chunk};

/// How many chunks of one value are written at once.
const WRITES_IN_FLIGHT: usize = 8;
const RETRY: Duration = Duration::from_millis(200);

impl Objects {
    /// Writes a blob's chunks, and then the record that makes it visible. `is_paid_for` says that
    /// the pieces are in memory that is reserved already.
    pub(super) async fn upload(
        &self,
        size: u64,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        is_paid_for: bool,
        step: impl Fn(Action) -> Write,
        commit: impl FnOnce(Blob) -> Write,
    ) -> Result<Outcome, Error> {
        let blob = Blob::new(size);
        match self.write(step(Action::BeginUpload(blob))).await? {
            Outcome::Noted => {}
            settled => return Ok(settled),
        }
        let mut abandon = AbandonOnDrop {
            objects: self,
            write: Some(step(Action::AbandonUpload(blob))),
            uncommitted: Some(blob),
        };
        self.write_chunks(blob, pieces, is_paid_for).await?;
        abandon.uncommitted = None;
        let outcome = self.write(commit(blob)).await?;
        abandon.disarm();
        Ok(outcome)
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
                Some(self.reader.transfers.reserve(Lane::default(), wanted).await)
            };
            let chunk = take(wanted, &mut rest, &mut pieces).await?;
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
        let began = Instant::now();
        loop {
            match self.volume.write(&chunk.path(), data.clone()).await {
                // Trying again would take the space that the log needs.
                Err(full @ StorageError::Unavailable { is_full: true, .. }) => {
                    return Err(Error::Aborted(full.to_string()));
                }
                Err(_) if began.elapsed() < self.router.timing.lease => sleep(RETRY).await,
                result => return Ok(result?),
            }
        }
    }
}

/// The next `wanted` bytes: first the `rest` of a piece, then more `pieces`.
async fn take(
    wanted: usize,
    rest: &mut Bytes,
    pieces: &mut (impl Stream<Item = Result<Bytes, Error>> + Unpin),
) -> Result<Bytes, Error> {
    let mut taken = BytesMut::new();
    while taken.len() < wanted {
        if rest.is_empty() {
            *rest = pieces.try_next().await?.ok_or_else(Error::stopping)?;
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

/// Tells the owner of an upload that failed or was cancelled, so that its chunks go soon.
struct AbandonOnDrop<'a> {
    objects: &'a Objects,
    write: Option<Write>,
    /// Set while no commit has been sent. The chunks can then go at once, which needs no log,
    /// and so works on a volume that they have filled.
    uncommitted: Option<Blob>,
}

impl AbandonOnDrop<'_> {
    fn disarm(mut self) {
        self.write = None;
    }
}

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        if let (Some(write), Ok(runtime)) =
            (self.write.take(), tokio::runtime::Handle::try_current())
        {
            let (objects, uncommitted) = (self.objects.clone(), self.uncommitted);
            runtime.spawn(async move {
                if let Some(blob) = uncommitted {
                    // What this misses, the owner deletes later.
                    let _ = blob.delete(&objects.volume).await;
                }
                objects.write(write).await
            });
        }
    }
}
