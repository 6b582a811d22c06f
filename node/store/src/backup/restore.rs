//! Makes a new volume from a backup.

use atoll_api::VolumeLocation;
use atoll_api::quantity::ByteSize;
use atoll_core::blobs::{Blob, Chunk};
use atoll_core::stored::{Backup, VolumeInfo};
use atoll_placement::{Address, BucketId, Table};
use atoll_runtime::budget::Budget;
use atoll_runtime::clock::unix_ms;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::error::{BackupError, at};
use super::files::{FILES_IN_FLIGHT, read_backup, read_rows, rows_path};
use super::summary::Summary;
use super::target::{self, LastFile};
use crate::blobs::chunk_path;
use crate::bucket::{Databases, Loader};
use crate::layout::{INFO_FILE, TABLE_FOLDER, WRITERS_FILE};
use crate::location::existing;
use crate::tables::Tables;
use crate::{StorageError, Volume};

/// It sizes the buckets' files as a node with this much would.
const MEMORY: ByteSize = ByteSize::mebibytes(256);

/// Restores to an empty place, and tells of its progress. The volume gets an id of its own, so that
/// no process of the old cluster can take it for that one's.
pub async fn restore(
    from: &VolumeLocation,
    to: &VolumeLocation,
    stop: impl Future<Output = ()>,
    tell: impl Fn(&Summary),
) -> Result<Summary, BackupError> {
    let files = &existing(from).and_then(Volume::files_at).map_err(at(from))?;
    let none = || StorageError::Unusable("it holds no backup".into());
    let backup = read_backup(files).await.and_then(|found| found.ok_or_else(none));
    let Backup { volume: info, taken_at_ms, buckets, only_redis_writers } =
        backup.map_err(at(from))?;

    let fill = async |volume: &Volume| {
        volume.probe_first_use().await.map_err(at(to))?;
        let budget = Budget::new(MEMORY, None).expect("that is enough memory");
        let (databases, mut summary) =
            (Databases::new(volume.clone(), &budget), Summary::new(taken_at_ms));
        let copy = async |chunk: Chunk| {
            let data = files.read_required(&chunk_path(chunk)).await.map_err(at(from))?;
            volume.write(&chunk_path(chunk), data).await.map_err(at(to))
        };
        let version =
            first_version(buckets.iter().map(|b| b.version).max().unwrap_or(0), unix_ms());
        for (index, bucket) in buckets.iter().enumerate() {
            let loader = Loader::open(&databases, BucketId(index as u64), version).await;
            let mut loader = loader.map_err(at(to))?;
            for path in (0..bucket.files).map(|file| rows_path(index, file)) {
                let (page, blobs) =
                    read_rows(files, &path, &mut summary).await.map_err(at(from))?;
                let chunks = stream::iter(blobs.into_iter().flat_map(Blob::chunks));
                chunks.map(copy).buffer_unordered(FILES_IN_FLIGHT).try_collect::<()>().await?;
                loader.add(page.rows.into_iter().map(Into::into)).await.map_err(at(to))?;
                tell(&summary);
            }
            loader.finish().await.map_err(at(to))?;
        }
        let starts = buckets.iter().map(|bucket| bucket.start.clone().unwrap_or_default().into());
        publish(volume, starts.collect()).await.map_err(at(to))?;
        let noted = match only_redis_writers {
            true => volume.create_writers_file().await,
            // Without the file a flush is refused. A process that died here may have left one.
            false => volume.delete(vec![WRITERS_FILE.into()]).await,
        };
        noted.map_err(at(to))?;
        // A process opens the volume once it has this file.
        let info = VolumeInfo { id: rand::random(), ..info.unwrap_or_default() };
        Ok((summary, LastFile { name: INFO_FILE, content: info.encode_to_vec().into() }))
    };
    target::fill(to, &[TABLE_FOLDER, "buckets", "blobs", WRITERS_FILE], stop, fill).await
}

/// Where a restored bucket's commits go on from, which are also its versions and lock tokens.
///
/// The backup cannot know how many were given out after it, by its own cluster or by one that was
/// restored from it before. But no bucket commits a million times a second, so none has caught up
/// with the time in microseconds. That stays below 2^53, for clients whose numbers are floats.
fn first_version(last_in_backup: u64, now_ms: u64) -> u64 {
    match now_ms * 1000 {
        now_us if now_us > last_in_backup => now_us,
        // This clock is behind that of an earlier restore.
        now_us => last_in_backup + now_us,
    }
}

async fn publish(volume: &Volume, starts: Vec<Address>) -> Result<(), StorageError> {
    let restored = Table::restored(starts);
    // It runs again on the table that is there, which may be this one from a call that was repeated.
    let write = |table: &mut Table| {
        if table.version == 0 {
            *table = restored.clone();
        }
        table.version <= 1 && table.buckets == restored.buckets
    };
    match Tables::open(volume.clone()).await?.update(write).await? {
        true => Ok(()),
        false => Err(StorageError::Unusable("a cluster has started on it meanwhile".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_restore_starts_higher_even_by_a_clock_that_is_behind() {
        let now_ms = unix_ms();
        for last in [0, 7, first_version(7, now_ms + 3_600_000)] {
            let [first, second] = [now_ms, now_ms + 1].map(|at_ms| first_version(last, at_ms));
            assert!(last + (1 << 40) < first && first + 1000 <= second && second < 1 << 53);
        }
    }
}
