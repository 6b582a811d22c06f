//! Deletes expired objects and receipts as they pass through a merge.

use std::sync::Arc;

use async_trait::async_trait;
use atoll_core::rows::{self, Kind};
use atoll_core::{RowRef, packed};
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;
use slatedb::{
    CompactionFilter, CompactionFilterDecision, CompactionFilterError, CompactionFilterSupplier,
    CompactionJobContext, RowEntry, ValueDeletable,
};

use super::packs::{Packs, is_pack, rows_in};

/// A merge is also where the size of a pack shows, so this reports that too.
pub(super) struct RemoveExpired(pub(super) Arc<Packs>);

#[async_trait]
impl CompactionFilterSupplier for RemoveExpired {
    async fn create_compaction_filter(
        &self,
        job: &CompactionJobContext,
    ) -> Result<Box<dyn CompactionFilter>, CompactionFilterError> {
        let oldest_through = job.retention_min_seq.filter(|_| job.is_dest_last_run).unwrap_or(0);
        Ok(Box::new(ExpiryFilter { packs: self.0.clone(), now_ms: unix_ms(), oldest_through }))
    }
}

struct ExpiryFilter {
    packs: Arc<Packs>,
    now_ms: u64,
    /// A row of this commit or an earlier one hides no other value of its key.
    oldest_through: u64,
}

impl ExpiryFilter {
    fn has_expired(&self, key: &[u8], value: &[u8]) -> bool {
        rows::expires_at_ms(key, value).is_some_and(|expiry| expiry <= self.now_ms)
    }

    fn decide_on_row(&self, row: &RowEntry, value: &Bytes) -> CompactionFilterDecision {
        if !self.has_expired(&row.key, value) {
            return CompactionFilterDecision::Keep;
        }
        // An object leaves a tombstone, which hides its earlier values and goes in a later merge.
        // A receipt has no earlier value that still counts.
        match row.key[0] == Kind::Receipt as u8 || row.seq <= self.oldest_through {
            true => CompactionFilterDecision::Drop,
            false => CompactionFilterDecision::Modify(ValueDeletable::Tombstone),
        }
    }

    /// An operand keeps all its rows, since they may hide those of an earlier one.
    fn decide_on_pack(
        &self,
        row: &RowEntry,
        pack: &Bytes,
    ) -> Result<CompactionFilterDecision, slatedb::Error> {
        let (mut rows, is_oldest) = (rows_in(pack)?, row.seq <= self.oldest_through);
        let count = rows.len();
        if is_oldest || matches!(row.value, ValueDeletable::Value(_)) {
            rows.retain(|RowRef { key, value }| value.is_some_and(|v| !self.has_expired(key, v)));
        }
        if rows.is_empty() && is_oldest {
            return Ok(CompactionFilterDecision::Drop);
        }
        let smaller = (rows.len() < count).then(|| packed::encode(&rows));
        self.packs.note_size(&row.key, smaller.as_ref().unwrap_or(pack).len());
        let modify = |pack| CompactionFilterDecision::Modify(ValueDeletable::Value(pack));
        Ok(smaller.map_or(CompactionFilterDecision::Keep, modify))
    }
}

#[async_trait]
impl CompactionFilter for ExpiryFilter {
    async fn filter(
        &mut self,
        row: &RowEntry,
    ) -> Result<CompactionFilterDecision, CompactionFilterError> {
        match &row.value {
            ValueDeletable::Tombstone => Ok(CompactionFilterDecision::Keep),
            ValueDeletable::Value(value) if !is_pack(&row.key) => {
                Ok(self.decide_on_row(row, value))
            }
            ValueDeletable::Value(pack) | ValueDeletable::Merge(pack) => self
                .decide_on_pack(row, pack)
                .map_err(|error| CompactionFilterError::FilterError(error.into())),
        }
    }

    async fn on_compaction_end(&mut self) -> Result<(), CompactionFilterError> {
        Ok(())
    }
}
