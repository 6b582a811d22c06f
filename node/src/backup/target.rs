//! The empty place that a backup or a restore fills, with all or with nothing.

use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;

use super::{BackupError, at};
use crate::storage::volume::{Claim, INFO_FILE, UNFINISHED_FILE};
use crate::storage::{StorageError, Volume, VolumeLocation};

/// A new file system has it.
const NOT_OURS: &str = "lost+found";
const DELETIONS: usize = 1000;

/// Runs `fill` unless the place holds a file. If that fails, or `stop` comes first, it removes what
/// was written, which lies in `own`. If the process is killed, a file says that it is unfinished.
pub(super) async fn fill<T>(
    location: &VolumeLocation,
    own: &[&str],
    stop: impl Future<Output = ()>,
    fill: impl AsyncFnOnce(&Volume) -> Result<T, BackupError>,
) -> Result<T, BackupError> {
    let files = Volume::files_at(location).map_err(at(location))?;
    claim(&files).await.map_err(at(location))?;
    let result = tokio::select! {
        result = fill(&files) => result,
        () = stop => Err(BackupError::Stopped),
    };
    let finish = async {
        // With that file it is a volume, whoever has made it one.
        if result.is_err() && !files.has(&INFO_FILE.into()).await? {
            for name in own {
                remove(&files, &Path::from(*name)).await?;
            }
        }
        files.delete(vec![UNFINISHED_FILE.into()]).await
    };
    match (finish.await, result) {
        (Err(error), Ok(_) | Err(BackupError::Stopped)) => Err(at(location)(error)),
        (_, result) => result,
    }
}

async fn claim(files: &Volume) -> Result<(), StorageError> {
    let taken = |file: &Path| {
        StorageError::Unusable(format!("it holds data, such as `{file}`; name an empty place"))
    };
    files.check_finished().await?;
    let (top, folders) = files.top().await?;
    top.first().map_or(Ok(()), |file| Err(taken(file)))?;
    for folder in folders.iter().filter(|folder| folder.as_ref() != NOT_OURS) {
        files.files(folder).try_next().await?.map_or(Ok(()), |file| Err(taken(&file)))?;
    }
    let (path, mark) = (UNFINISHED_FILE.into(), rand::random::<[u8; 16]>());
    match files.create(&path, mark.to_vec().into()).await? {
        Claim::Won => Ok(()),
        Claim::Lost(_) => Err(taken(&path)),
    }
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
