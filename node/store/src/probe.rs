//! Finds out whether a place honours create-if-absent, on which all safety rests.

use futures::future::{self, join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, ObjectStore, PutMode};

use crate::layout::PROBE_FOLDER;
use crate::{StorageError, envelope};

/// How many writers race for one file when a volume is first used. Later starts send just one,
/// since some servers take seconds to settle a race.
const RACERS: u8 = 8;
/// A server that lets several win does not do so every time.
const FIRST_USE_RACES: usize = 8;

/// Checks a place that is to become a volume.
pub(super) async fn at_first_use(store: &dyn ObjectStore) -> Result<(), StorageError> {
    try_join_all((0..FIRST_USE_RACES).map(|_| race(store, RACERS))).await.map(drop)
}

/// Checks a volume at each start. It also finds one that is read-only.
pub(super) async fn at_start(store: &dyn ObjectStore) -> Result<(), StorageError> {
    race(store, 1).await
}

/// Races writers for one file, and then tries once more.
async fn race(store: &dyn ObjectStore, racers: u8) -> Result<(), StorageError> {
    let path = Path::from(format!("{PROBE_FOLDER}/{:016x}", rand::random::<u64>()));
    let create = |racer: u8| {
        store.put_opts(&path, envelope::wrap(&path, vec![racer].into()), PutMode::Create.into())
    };
    let mut results = join_all((0..racers).map(create)).await;
    // Once the file is there, any refusal is a lost race. R2 answers 429 to all but one write a
    // second to a key.
    let is_there =
        |result: &Result<_, _>| matches!(result, Ok(_) | Err(Error::AlreadyExists { .. }));
    if !results.iter().any(is_there)
        && let Some(Err(error)) = results.first()
    {
        return Err(StorageError::failed("write a file", error));
    }
    results.push(create(racers).await);
    let deleted = store.delete_stream(stream::iter([Ok(path.clone())]).boxed());
    let cleaned = deleted.try_for_each(|_| future::ok(())).await;
    match results.iter().flatten().count() {
        0 | 1 => cleaned.map_err(|error| StorageError::failed("delete a file", &error)),
        winners => Err(StorageError::Unusable(format!(
            "{winners} writers each created the same file; Atoll needs a volume that honours \
             create-if-absent (If-None-Match on S3)"
        ))),
    }
}
