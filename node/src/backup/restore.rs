//! Makes a new volume from a backup.

use atoll_api::internal::{Backup, VolumeInfo};
use atoll_api::quantity::ByteSize;
use atoll_placement::{Address, BucketId, Table};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::{BackupError, FILES_IN_FLIGHT, Summary, at, read_backup, read_rows, rows_path, target};
use crate::budget::Budget;
use crate::storage::blobs::{Blob, Chunk};
use crate::storage::bucket::{Databases, Loader};
use crate::storage::tables::Tables;
use crate::storage::volume::INFO_FILE;
use crate::storage::{StorageError, Volume, VolumeLocation};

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
    let files = &from.existing().and_then(Volume::files_at).map_err(at(from))?;
    let none = || StorageError::Unusable("it holds no backup".into());
    let backup = read_backup(files).await.and_then(|found| found.ok_or_else(none));
    let Backup { volume: info, taken_at_ms, buckets } = backup.map_err(at(from))?;

    let fill = async |volume: &Volume| {
        volume.probe_first_use().await.map_err(at(to))?;
        let budget = Budget::new(MEMORY, None).expect("that is enough memory");
        let (databases, mut summary) =
            (Databases::new(volume.clone(), &budget), Summary::new(taken_at_ms));
        let copy = async |chunk: Chunk| {
            let data = files.read_required(&chunk.path()).await.map_err(at(from))?;
            volume.write(&chunk.path(), data).await.map_err(at(to))
        };
        for (index, bucket) in buckets.iter().enumerate() {
            let loader = Loader::open(&databases, BucketId(index as u64), bucket.version).await;
            let mut loader = loader.map_err(at(to))?;
            for path in (0..bucket.files).map(|file| rows_path(index, file)) {
                let (page, blobs) =
                    read_rows(files, &path, &mut summary).await.map_err(at(from))?;
                let chunks = stream::iter(blobs.into_iter().flat_map(Blob::chunks));
                chunks.map(copy).buffer_unordered(FILES_IN_FLIGHT).try_collect::<()>().await?;
                loader
                    .add(page.rows.into_iter().map(Into::into).collect())
                    .await
                    .map_err(at(to))?;
                tell(&summary);
            }
            loader.finish().await.map_err(at(to))?;
        }
        let starts = buckets.iter().map(|bucket| bucket.start.clone().unwrap_or_default().into());
        publish(volume, starts.collect(), info.unwrap_or_default()).await.map_err(at(to))?;
        Ok(summary)
    };
    target::fill(to, &["table", "buckets", "blobs"], stop, fill).await
}

/// A process opens the volume once it has its own file, so that comes last.
async fn publish(
    volume: &Volume,
    starts: Vec<Address>,
    info: VolumeInfo,
) -> Result<(), StorageError> {
    let taken = || StorageError::Unusable("a cluster has started on it meanwhile".into());
    let tables = Tables::open(volume.clone()).await?;
    if tables.version() > 0 || volume.has(&INFO_FILE.into()).await? {
        return Err(taken());
    }
    tables.update(|table| *table = Table::restored(starts.clone())).await?;
    let info = VolumeInfo { id: rand::random(), ..info };
    volume.write(&INFO_FILE.into(), info.encode_to_vec().into()).await
}
