//! The file that says whether only Redis clients have written to a volume, which a flush asks.
//!
//! Only a file that says so counts. A volume from before there was one, and a store that wrongly
//! answers "not found", both leave a flush refused.

use bytes::Bytes;
use tokio::sync::OnceCell;

use crate::layout::{ONLY_REDIS, WRITERS_FILE};
use crate::{StorageError, Volume};

/// The content of the file once a gRPC client has written.
const ANY: &str = "any";

/// Whether no gRPC client had stored anything when this was called.
pub async fn are_only_redis(volume: &Volume) -> Result<bool, StorageError> {
    let content = volume.read(&WRITERS_FILE.into()).await?;
    Ok(content.is_some_and(|content| content.starts_with(ONLY_REDIS.as_bytes())))
}

/// One node's use of the file.
pub struct Writers {
    volume: Volume,
    noted: OnceCell<()>,
    /// Whether `allowFlush` is set.
    allows_flush: bool,
}

impl Writers {
    /// `allows_flush` is the volume's `allowFlush`.
    pub fn new(volume: Volume, allows_flush: bool) -> Self {
        Self { volume, noted: OnceCell::new(), allows_flush }
    }

    /// Call it before a gRPC client stores anything. Only the first call reaches the volume.
    pub async fn note_grpc(&self) -> Result<(), StorageError> {
        let note = async || match self.volume.read(&WRITERS_FILE.into()).await {
            Ok(Some(content)) if content == ANY => Ok(()),
            _ => self.volume.write(&WRITERS_FILE.into(), Bytes::from_static(ANY.as_bytes())).await,
        };
        self.noted.get_or_try_init(note).await.copied()
    }

    /// Whether this process knows the volume to say that gRPC clients write to it.
    pub fn has_noted_grpc(&self) -> bool {
        self.noted.initialized()
    }

    /// Whether a flush may delete all that had been committed when this was called.
    pub async fn may_flush(&self) -> Result<bool, StorageError> {
        match self.allows_flush {
            true => Ok(true),
            false => are_only_redis(&self.volume).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flush_needs_a_file_that_says_that_only_redis_has_written() {
        let volume = Volume::in_memory().await;
        let [one, other] = [(); 2].map(|()| Writers::new(volume.clone(), false));
        assert!(one.may_flush().await.unwrap());
        other.note_grpc().await.unwrap();
        volume.create_writers_file().await.unwrap();
        assert!(!one.may_flush().await.unwrap());
        volume.delete(vec![WRITERS_FILE.into()]).await.unwrap();
        assert!(!one.may_flush().await.unwrap());
        assert!(Writers::new(volume, true).may_flush().await.unwrap());
    }
}
