//! Ends the transactions that a bucket's failed owner had prepared.

use atoll_core::Malformed;
use atoll_core::rows::{self, Kind, RowValue};
use atoll_core::stored::Intent;
use atoll_engine::transaction::Resolve;
use atoll_store::decisions::{self, Decision};
use atoll_store::{StorageError, Volume};
use bytes::Bytes;
use futures::future::try_join_all;

use crate::commit::{BufferedStore, Submission};
use crate::owner::buckets::Buckets;

/// How many are ended at once.
const INTENTS: usize = 64;
const INTENT_BYTES: usize = 256 << 10;

/// Call it before the bucket is served, and again after a failure.
pub(crate) async fn resolve_intents(
    buckets: &Buckets,
    store: &BufferedStore,
) -> Result<(), StorageError> {
    let (committer, mut range) = (&buckets.committer, rows::all_of(Kind::Intent));
    loop {
        let scanned = store.scan(range.clone(), INTENTS, INTENT_BYTES).await?;
        let decide = |row| decide(&buckets.volume, store, row);
        let intents = try_join_all(scanned.rows.into_iter().map(decide)).await?;
        if !intents.is_empty() {
            // Nothing else frees the room that this bucket has taken so far.
            store.flush().await?;
            let mut job = Resolve { bucket: store.key, intents };
            let staged = Submission::new(committer).stage_unheld(&mut job).await;
            let staged = staged.map_err(|error| StorageError::failed("take a commit", &error))?;
            committer.until_published(staged.ticket.unwrap_or_default()).await;
        }
        let Some(next) = scanned.next else { return Ok(()) };
        range.start = next;
    }
}

/// Aborts an intent's transaction unless it has committed, in which case it returns the intent.
async fn decide(
    volume: &Volume,
    store: &BufferedStore,
    (key, row): (Bytes, Bytes),
) -> Result<(Bytes, Option<Intent>), StorageError> {
    let damaged = |error: Malformed| StorageError::damaged(format!("buckets/{}", store.id), error);
    let intent = Intent::from_row_value(row).map_err(damaged)?;
    let id = intent.transaction.clone().try_into().map_err(damaged)?;
    let decision = decisions::decide(volume, id, Decision::Abort).await?;
    Ok((key, (decision == Decision::Commit).then_some(intent)))
}
