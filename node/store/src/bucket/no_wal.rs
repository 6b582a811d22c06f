//! Takes SlateDB's write-ahead log away altogether. The node's log does that job.
//!
//! Merely turned off, it still writes a fence file at each open, and copies those at each clone. It
//! also takes S3's 409 for a file that is there, and a bucket with such a gap never opens again.
//! The epoch in the manifest is what fences a former writer.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::path::Path;
use slatedb::RowEntry;
use slatedb::manifest::VersionedManifest;
use slatedb::wal::{
    WalAdmin, WalError, WalFileRange, WalFlushResult, WalGc, WalIterator, WalObserver, WalRows,
    WalStatus, WalStatusListener, WalWriter, WriterInit, WriterInitResult, WriterManifest,
};

/// A log that is empty and closed, in each of the roles that SlateDB has for one.
#[derive(Clone, Copy, Default)]
pub(super) struct NoWal {
    /// Where the manifest says that the log ends.
    last_id: u64,
}

impl NoWal {
    fn closed(self) -> Result<WalStatus, WalStatus> {
        Err(WalStatus {
            closed_reason: Some(WalError::Closed),
            estimated_bytes: 0,
            last_flushed_wal_id: self.last_id,
            last_flushed_seq: None,
            buffered_wal_entries_count: 0,
        })
    }
}

#[async_trait]
impl WriterInit for NoWal {
    async fn fence_and_init(
        &self,
        manifest: &mut WriterManifest,
    ) -> Result<WriterInitResult, WalError> {
        let wal = Box::new(Self { last_id: manifest.replay_after_wal_id() });
        Ok(WriterInitResult { replay_iterator: wal.clone(), wal_writer: wal })
    }
}

#[async_trait]
impl WalIterator for NoWal {
    async fn next(&mut self) -> Result<Option<WalRows>, WalError> {
        Ok(None)
    }
}

#[async_trait]
impl WalWriter for NoWal {
    async fn append(&mut self, _: &[RowEntry]) -> Result<(), WalError> {
        Err(WalError::Closed)
    }

    async fn flush(&mut self) -> Result<WalFlushResult, WalError> {
        Err(WalError::Closed)
    }

    fn observer(&self) -> Box<dyn WalObserver> {
        Box::new(*self)
    }

    fn status(&self) -> Result<WalStatus, WalStatus> {
        self.closed()
    }

    async fn close(&mut self) -> Result<(), WalError> {
        Ok(())
    }
}

impl WalObserver for NoWal {
    fn status(&self) -> Result<WalStatus, WalStatus> {
        self.closed()
    }

    fn subscribe(&self, _: WalStatusListener) -> Result<(), WalError> {
        Ok(())
    }
}

#[async_trait]
impl WalAdmin for NoWal {
    fn garbage_collector(&self, _: &Path) -> Arc<dyn WalGc> {
        Arc::new(*self)
    }

    async fn delete_wal(&self, _: &Path, _: bool) -> Result<Vec<String>, WalError> {
        Ok(Vec::new())
    }

    async fn is_empty(&self, _: &Path, _: u64, _: u64) -> Result<bool, WalError> {
        Ok(true)
    }

    async fn clone_wal(
        &self,
        _: &Path,
        _: VersionedManifest,
        _: &Path,
    ) -> Result<(u64, u64), WalError> {
        Ok((0, 0))
    }
}

#[async_trait]
impl WalGc for NoWal {
    async fn collect(&self, _: Vec<WalFileRange>, _: Duration, _: bool) -> Result<(), WalError> {
        Ok(())
    }
}
