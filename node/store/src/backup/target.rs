//! The empty place that a backup or a restore fills, with all or with nothing.

use std::time::Duration;

use atoll_api::VolumeLocation;
use backon::{ConstantBuilder, Retryable};
use bytes::Bytes;
use futures::StreamExt;
use object_store::path::Path;

use super::error::{BackupError, at};
use crate::layout::{BACKUP_FILE, INFO_FILE, UNFINISHED_FILE};
use crate::volume::Claim;
use crate::{StorageError, Volume};

const DELETIONS: usize = 1000;
/// How a listing is repeated that lacks a file which has just been written.
const LATE_LISTINGS: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(500)).with_max_times(60);

/// The file that makes the others a backup or a volume.
pub(super) struct LastFile {
    pub(super) name: &'static str,
    pub(super) content: Bytes,
}

/// Runs `fill` unless the place holds a file, and then writes the last file. If `fill` fails, or
/// `stop` comes first, it removes what was written, which lies in `own`. If the process is killed, a
/// file says that it is unfinished.
pub(super) async fn fill<T>(
    location: &VolumeLocation,
    own: &[&str],
    stop: impl Future<Output = ()>,
    fill: impl AsyncFnOnce(&Volume) -> Result<(T, LastFile), BackupError>,
) -> Result<T, BackupError> {
    let files = Volume::files_at(location).map_err(at(location))?;
    claim(&files).await.map_err(at(location))?;
    let result = tokio::select! {
        result = fill(&files) => result,
        () = stop => Err(BackupError::Stopped),
    };
    match result {
        Ok((done, last)) => complete(&files, last).await.map(|()| done).map_err(at(location)),
        Err(failure) => match (undo(&files, own).await, failure) {
            (Err(error), BackupError::Stopped) => Err(at(location)(error)),
            (_, failure) => Err(failure),
        },
    }
}

fn taken(file: &Path) -> StorageError {
    StorageError::Unusable(format!("it holds data, such as `{file}`; name an empty place"))
}

async fn claim(files: &Volume) -> Result<(), StorageError> {
    let none = |found: Option<Path>| found.map_or(Ok(()), |file| Err(taken(&file)));
    none(last_file(files).await?)?;
    files.check_finished().await?;
    none(files.foreign_file().await?)?;
    // Files would be overwritten, and removed after a failure, if that listing was wrongly empty.
    until_listings_work(files).await?;
    none(files.foreign_file().await?.or(last_file(files).await?))?;
    let (path, mark) = (UNFINISHED_FILE.into(), rand::random::<[u8; 16]>());
    match files.create(&path, mark.to_vec().into()).await? {
        Claim::Won => Ok(()),
        Claim::Lost(_) => Err(taken(&path)),
    }
}

/// The file that makes the place a backup or a volume, if it has one. That takes no listing.
async fn last_file(files: &Volume) -> Result<Option<Path>, StorageError> {
    for path in [BACKUP_FILE, INFO_FILE].map(Path::from) {
        if files.has(&path).await? {
            return Ok(Some(path));
        }
    }
    Ok(None)
}

/// Waits until a listing shows a new file. Its name is one that does not count as data.
async fn until_listings_work(files: &Volume) -> Result<(), StorageError> {
    let path = Path::from(format!(".probe-{:016x}", rand::random::<u64>()));
    files.write(&path, Bytes::new()).await?;
    let look = || async {
        let (top, _) = files.top().await.map_err(Some)?;
        top.contains(&path).then_some(()).ok_or(None)
    };
    let shown = look.retry(LATE_LISTINGS).when(Option::is_none).await;
    files.delete(vec![path.clone()]).await?;
    let advice = "its listings leave out files, so there is no telling whether it is empty";
    shown.map_err(|error| error.unwrap_or_else(|| StorageError::Unusable(advice.into())))
}

/// After a failure all files stay, since the last one may arrive yet, and must not stand alone.
async fn complete(files: &Volume, last: LastFile) -> Result<(), StorageError> {
    let path = last.name.into();
    let claim = files.create(&path, last.content).await?;
    files.delete(vec![UNFINISHED_FILE.into()]).await?;
    (claim == Claim::Won).then_some(()).ok_or_else(|| taken(&path))
}

async fn undo(files: &Volume, own: &[&str]) -> Result<(), StorageError> {
    // With such a file, another process has made them its own.
    if last_file(files).await?.is_none() {
        for name in own {
            // Twice, since a listing may lack files, and writes that were under way may add some.
            for _ in 0..2 {
                remove(files, &Path::from(*name)).await?;
            }
        }
    }
    files.delete(vec![UNFINISHED_FILE.into()]).await
}

/// Removes a file, or all files below a folder.
async fn remove(files: &Volume, path: &Path) -> Result<(), StorageError> {
    if files.has(path).await? {
        return files.delete(vec![path.clone()]).await;
    }
    let mut batches = files.files(path).chunks(DELETIONS);
    while let Some(batch) = batches.next().await {
        files.delete(batch.into_iter().collect::<Result<_, _>>()?).await?;
    }
    Ok(())
}
