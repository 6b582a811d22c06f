//! The files by which backups keep their checkpoints, large values and retired buckets.
//!
//! Each backup has a pin of its own, which only a listing finds. Since a listing may leave it out,
//! the pin that was set last also has a copy under a fixed name.

use std::time::Duration;

use atoll_core::stored::Pin;
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use prost::Message;

use crate::numbered::numbered_path;
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

pub(crate) const FOLDER: &str = "pins";
/// How long a backup that has died holds up deletions.
pub(crate) const LIFETIME: Duration = Duration::from_secs(15 * 60);
const LATEST: &str = "pins/latest";
/// It is written to learn the volume's own time.
const CLOCK: &str = "pins/clock";

fn path(id: u64) -> Path {
    numbered_path(&FOLDER.into(), id)
}

/// What [`LATEST`] holds when it stands for no backup. No two are alike, since a create that finds
/// its own content writes it again.
fn no_pin() -> Bytes {
    Pin { expires_at_ms: 0, id: rand::random() }.encode_to_vec().into()
}

/// Makes a pin, or renews it.
pub async fn set(volume: &Volume, id: u64) -> Result<(), StorageError> {
    let pin = Pin { expires_at_ms: unix_ms() + LIFETIME.as_millis() as u64, id };
    let (own, latest, content) = (path(id), LATEST.into(), Bytes::from(pin.encode_to_vec()));
    tokio::try_join!(volume.write(&own, content.clone()), volume.write(&latest, content)).map(drop)
}

/// Lets go of what the backup with this id has kept from being deleted.
pub async fn remove(volume: &Volume, id: u64) -> Result<(), StorageError> {
    if latest(volume).await?.id == id {
        volume.write(&LATEST.into(), no_pin()).await?;
    }
    volume.delete(vec![path(id)]).await
}

/// Whether a backup is running. If none is, whatever is due now is no part of a later one.
pub async fn any(volume: &Volume) -> Result<bool, StorageError> {
    let latest = latest(volume).await?;
    if latest.expires_at_ms > 0 {
        if counts(volume, &LATEST.into(), &latest).await? {
            return Ok(true);
        }
        remove(volume, latest.id).await?;
    }
    for id in volume.numbered(&FOLDER.into()).await? {
        // One that is listed and not found may just have been removed. The next pass will tell.
        let Some(content) = volume.read(&path(id)).await? else { return Ok(true) };
        if counts(volume, &path(id), &decode(&path(id), content)?).await? {
            return Ok(true);
        }
        remove(volume, id).await?;
    }
    Ok(false)
}

/// The file is never deleted, so only a create-if-absent can show that it is not there yet.
async fn latest(volume: &Volume) -> Result<Pin, StorageError> {
    let path = LATEST.into();
    if let Some(content) = volume.read(&path).await? {
        return decode(&path, content);
    }
    match volume.create(&path, no_pin()).await? {
        Claim::Won => Ok(Pin::default()),
        Claim::Lost(content) => decode(&path, content),
    }
}

/// A pin's end is by the clock of the node that set it, and ours may be ahead of that. So the pin
/// must also be old by the volume's clock, which has stamped the file.
async fn counts(volume: &Volume, path: &Path, pin: &Pin) -> Result<bool, StorageError> {
    if pin.expires_at_ms > unix_ms() {
        return Ok(true);
    }
    let (store, clock) = (volume.store(), CLOCK.into());
    volume.write(&clock, Bytes::new()).await?;
    let (file, now) = tokio::try_join!(store.head(path), store.head(&clock))
        .map_err(|error| StorageError::failed(format_args!("look for {path}"), &error))?;
    Ok(now.last_modified < file.last_modified + LIFETIME)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use atoll_api::VolumeLocation;

    use super::*;

    #[tokio::test]
    async fn a_pin_counts_until_it_is_removed_or_has_expired() {
        let folder = tempfile::tempdir().unwrap();
        let volume = Volume::open(&VolumeLocation::Folder(folder.path().into())).await.unwrap();
        set(&volume, 2).await.unwrap();
        assert!(any(&volume).await.unwrap());
        remove(&volume, 2).await.unwrap();
        assert!(!any(&volume).await.unwrap());

        let from_a_slow_clock = Pin { expires_at_ms: 1, id: 1 };
        volume.write(&path(1), from_a_slow_clock.encode_to_vec().into()).await.unwrap();
        assert!(any(&volume).await.unwrap());
        let file = std::fs::File::open(folder.path().join(path(1).as_ref())).unwrap();
        file.set_modified(SystemTime::now() - LIFETIME * 2).unwrap();
        assert!(!any(&volume).await.unwrap() && !volume.has(&path(1)).await.unwrap());
    }
}
