//! Replays the logs of a bucket's failed owners.

use std::mem::take;

use atoll_core::rows::{Row, no_change};
use atoll_placement::{BucketId, SealedLog};
use futures::TryStreamExt;

use super::database::{Database, Databases, sorted};
use super::unresolved::Unresolved;
use crate::StorageError;
use crate::log::Replay;

/// More than a node can commit in a lease. A client may know the version of a lost write, so that
/// must never come to mean another.
const VERSIONS_OF_A_LOSS: u64 = 1 << 28;

/// Flushes the commits in `logs` that the database lacks, and the proposals there that have committed.
pub(super) async fn recover(
    databases: &Databases,
    database: &Database,
    bucket: BucketId,
    logs: &[SealedLog],
) -> Result<(), StorageError> {
    let (mut version, mut has_loss) = (database.flushed_version(), false);
    for &sealed in logs {
        let turn = databases.replays.acquire().await;
        let replay = Replay::of(&databases.volume, sealed).await?;
        let step = if replay.has_loss { VERSIONS_OF_A_LOSS } else { 1 };
        has_loss |= replay.has_loss;
        let mut unresolved = Unresolved::new(bucket);
        version = flush_commits(databases, database, replay, &mut unresolved, version).await?;
        drop(turn);
        // With any later version, an earlier successor has got beyond this step.
        if version == unresolved.last_version {
            let rows = unresolved.decide(&databases.volume, version + step).await?;
            if !rows.is_empty() {
                version += step;
                database.flush(version, sorted(rows)).await?;
            }
        }
    }
    if has_loss {
        database.flush(version + VERSIONS_OF_A_LOSS, sorted(vec![no_change()])).await?;
    }
    Ok(())
}

/// Flushes the commits of one log that follow `version`, and returns the version after them.
async fn flush_commits(
    databases: &Databases,
    database: &Database,
    replay: Replay,
    unresolved: &mut Unresolved,
    mut version: u64,
) -> Result<u64, StorageError> {
    let mut entries = std::pin::pin!(replay.entries(&databases.volume));
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while let Some(entry) = entries.try_next().await? {
        for commit in unresolved.follow(entry) {
            if commit.version <= version {
                continue;
            }
            if commit.version != version + 1 {
                let gap = format!("commits {} to {} are missing", version + 1, commit.version - 1);
                return Err(StorageError::damaged(database.path(), gap));
            }
            version = commit.version;
            let own = commit.rows.into_iter().map(Row::from);
            rows.extend(own.inspect(|row| bytes += row.flush_bytes()));
            if bytes >= databases.replay_flush_bytes {
                database.flush(version, sorted(take(&mut rows))).await?;
                bytes = 0;
            }
        }
    }
    database.flush(version, sorted(rows)).await?;
    Ok(version)
}
