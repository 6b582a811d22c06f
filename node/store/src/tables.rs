//! The ownership table's log: one numbered file for each version.
//!
//! Every change, the claim of a term included, is a create-if-absent of the next version, so no
//! two processes ever act on different tables of one version. No version is ever deleted: a paused
//! process could otherwise write it again and believe that it had won.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::stored;
use atoll_placement::Table;
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use crate::layout::TABLE_FOLDER;
use crate::numbered::{descend, highest, numbered_path, round_ups};
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

const LISTING_PATIENCE: Duration = Duration::from_secs(1);

/// The newest table that this process knows, and the way to newer ones.
pub struct Tables {
    volume: Volume,
    newest: watch::Sender<Arc<Table>>,
    /// Lets one task at a time ask the volume, so that many callers cost one read.
    reading: Mutex<()>,
    /// Keeps this process's own changes from racing each other.
    writing: Mutex<()>,
}

impl Tables {
    /// Reads the newest table.
    pub async fn open(volume: Volume) -> Result<Self, StorageError> {
        let table = match newest_version(&volume).await? {
            0 => Table::default(),
            version => parse(version, volume.read_required(&path(version)).await?)?,
        };
        let newest = watch::Sender::new(Arc::new(table));
        Ok(Self { volume, newest, reading: Mutex::default(), writing: Mutex::default() })
    }

    /// The newest table that this process knows.
    pub fn current(&self) -> Arc<Table> {
        self.newest.borrow().clone()
    }

    /// The version of that.
    pub fn version(&self) -> u64 {
        self.newest.borrow().version
    }

    /// Tells of each newer one.
    pub fn watch(&self) -> watch::Receiver<Arc<Table>> {
        self.newest.subscribe()
    }

    /// Resolves once the newest table meets `condition`.
    pub async fn until(&self, condition: impl Fn(&Table) -> bool) {
        // The sender is `self`'s, so the channel cannot close.
        let _ = self.watch().wait_for(|table| condition(table)).await;
    }

    /// Takes a table that is known to be on the volume, if it is newer.
    pub fn adopt(&self, table: Table) {
        self.newest.send_if_modified(|newest| {
            let newer = table.version > newest.version;
            if newer {
                *newest = Arc::new(table);
            }
            newer
        });
    }

    /// Reads the versions up to `wanted`, or as many of them as there are.
    pub async fn catch_up(&self, wanted: u64) -> Result<(), StorageError> {
        if self.version() >= wanted {
            return Ok(());
        }
        let _turn = self.reading.lock().await;
        while self.version() < wanted {
            let next = self.version() + 1;
            let Some(content) = self.volume.read(&path(next)).await? else { break };
            self.adopt(parse(next, content)?);
        }
        Ok(())
    }

    /// Applies `change` to the newest table and stores the result, unless nothing changed.
    /// `change` runs again whenever another process was faster. Returns what its last run did.
    pub async fn update<T>(&self, change: impl Fn(&mut Table) -> T) -> Result<T, StorageError> {
        let _turn = self.writing.lock().await;
        loop {
            let before = self.current();
            let mut table = Table::clone(&before);
            let result = change(&mut table);
            if table == *before {
                return Ok(result);
            }
            table.version += 1;
            let content = stored::Table::from(table.clone()).encode_to_vec();
            match self.volume.create(&path(table.version), content.into()).await? {
                Claim::Won => {
                    self.adopt(table);
                    return Ok(result);
                }
                Claim::Lost(theirs) => self.adopt(parse(table.version, theirs)?),
            }
        }
    }
}

/// A listing may be slow or short, so it only says where to start. It helps if files are lost.
async fn newest_version(volume: &Volume) -> Result<u64, StorageError> {
    let listed = timeout(LISTING_PATIENCE, volume.numbered(&TABLE_FOLDER.into())).await;
    let listed = listed.unwrap_or(Ok(Vec::new()))?.into_iter().max().unwrap_or(0);
    let is_there = |version| async move { volume.has(&path(version)).await };
    match highest(round_ups(listed), is_there).await? {
        Some(later) => descend(later, is_there).await,
        None => Ok(listed),
    }
}

fn path(version: u64) -> Path {
    numbered_path(&TABLE_FOLDER.into(), version)
}

fn parse(version: u64, content: Bytes) -> Result<Table, StorageError> {
    let path = path(version);
    let table: stored::Table = decode(&path, content)?;
    table.try_into().map_err(|error| StorageError::damaged(path, error))
}

#[cfg(test)]
mod tests {
    use atoll_placement::CoordinatorId;

    use super::*;

    #[tokio::test]
    async fn a_paused_process_cannot_claim_a_term_that_has_passed() {
        let volume = Volume::in_memory().await;
        let paused = Tables::open(volume.clone()).await.unwrap();
        let active = Tables::open(volume.clone()).await.unwrap();
        for _ in 0..3 {
            active.update(|table| table.claim_term(CoordinatorId(1))).await.unwrap();
        }

        let claim_first_term = |table: &mut Table| {
            if table.term == 0 {
                table.claim_term(CoordinatorId(2));
            }
        };
        paused.update(claim_first_term).await.unwrap();

        assert_eq!(paused.current().leader, Some(CoordinatorId(1)));
        assert_eq!(Tables::open(volume).await.unwrap().current(), active.current());
    }
}
