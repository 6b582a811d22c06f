//! The files by which backups keep large values and retired buckets from being deleted.

use std::time::Duration;

use atoll_api::internal::Pin;
use object_store::path::Path;
use prost::Message;

use super::numbered::numbered_path;
use super::volume::decode;
use super::{StorageError, Volume};
use crate::clock::unix_ms;

pub(crate) const FOLDER: &str = "pins";
/// How long a backup that has died holds up deletions.
pub(crate) const LIFETIME: Duration = Duration::from_secs(15 * 60);

fn path(id: u64) -> Path {
    numbered_path(&FOLDER.into(), id)
}

/// Makes a pin, or renews it.
pub(crate) async fn set(volume: &Volume, id: u64) -> Result<(), StorageError> {
    let pin = Pin { expires_at_ms: unix_ms() + LIFETIME.as_millis() as u64 };
    volume.write(&path(id), pin.encode_to_vec().into()).await
}

pub(crate) async fn remove(volume: &Volume, id: u64) -> Result<(), StorageError> {
    volume.delete(vec![path(id)]).await
}

/// Whether a backup is running. If none is, whatever is due now is no part of a later one.
pub(crate) async fn any(volume: &Volume) -> Result<bool, StorageError> {
    for id in volume.numbered(&FOLDER.into()).await? {
        let Some(content) = volume.read(&path(id)).await? else { continue };
        if decode::<Pin>(&path(id), content)?.expires_at_ms > unix_ms() {
            return Ok(true);
        }
        remove(volume, id).await?;
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_pin_counts_until_it_is_removed_or_has_expired() {
        let volume = Volume::in_memory().await;
        volume.write(&path(1), Pin { expires_at_ms: 1 }.encode_to_vec().into()).await.unwrap();
        set(&volume, 2).await.unwrap();
        assert!(any(&volume).await.unwrap());
        remove(&volume, 2).await.unwrap();
        assert!(!any(&volume).await.unwrap() && !volume.has(&path(1)).await.unwrap());
    }
}
