//! What SlateDB calls when it meets a pack: how to join its operands, and how to index its keys.

use std::sync::Arc;

use atoll_core::RowRef;
use atoll_core::packed;
use bytes::{BufMut, Bytes};
use slatedb::{
    BloomFilterPolicy, Filter, FilterBuilder, FilterContext, FilterPolicy, FilterQuery,
    MergeOperator, MergeOperatorError, RowEntry, ValueDeletable,
};

use super::is_pack;

/// SlateDB's default, with which one file in a hundred is read in vain.
const BITS_PER_KEY: u32 = 10;

/// The rows of a pack, or of one of its operands.
pub(in crate::bucket) fn rows_in(pack: &[u8]) -> Result<Vec<RowRef<'_>>, slatedb::Error> {
    packed::decode(pack).map_err(|malformed| slatedb::Error::data(malformed.to_string()))
}

pub(in crate::bucket) struct MergeOperands;

impl MergeOperator for MergeOperands {
    fn merge(
        &self,
        key: &Bytes,
        older: Option<Bytes>,
        newer: Bytes,
    ) -> Result<Bytes, MergeOperatorError> {
        self.merge_batch(key, older, &[newer])
    }

    fn merge_batch(
        &self,
        _: &Bytes,
        oldest: Option<Bytes>,
        operands: &[Bytes],
    ) -> Result<Bytes, MergeOperatorError> {
        if let (None, [only]) = (&oldest, operands) {
            return Ok(only.clone());
        }
        let parts = oldest.iter().chain(operands).map(|part| packed::decode(part));
        let parts = parts.collect::<Result<Vec<_>, _>>();
        let parts = parts.map_err(|e| MergeOperatorError::Callback { message: e.to_string() })?;
        Ok(packed::encode(&packed::latest(parts)))
    }
}

/// A filter of each file's keys, and one of the keys inside its packs. Every file of a busy bucket
/// has an operand of every pack, so the first would not keep a read from any of them.
pub(in crate::bucket) fn filter_policies() -> Vec<Arc<dyn FilterPolicy>> {
    let bloom = || BloomFilterPolicy::new(BITS_PER_KEY);
    vec![Arc::new(bloom()), Arc::new(OfPackedKeys(bloom()))]
}

/// Applies SlateDB's Bloom filter to the keys inside packs. A read names its key as its context.
struct OfPackedKeys<T>(T);

impl FilterPolicy for OfPackedKeys<BloomFilterPolicy> {
    fn name(&self) -> &str {
        "atoll-packed-keys"
    }

    fn builder(&self) -> Box<dyn FilterBuilder> {
        Box::new(OfPackedKeys(self.0.builder()))
    }

    fn decode(&self, data: &[u8]) -> Arc<dyn Filter> {
        Arc::new(OfPackedKeys(self.0.decode(data)))
    }

    fn estimate_size(&self, _: usize) -> usize {
        0
    }
}

impl FilterBuilder for OfPackedKeys<Box<dyn FilterBuilder>> {
    fn add_entry(&mut self, entry: &RowEntry) {
        let (ValueDeletable::Value(pack) | ValueDeletable::Merge(pack)) = &entry.value else {
            return;
        };
        if is_pack(&entry.key) {
            let rows = packed::decode(pack).expect("a pack is decoded before it is written again");
            let mut inner = RowEntry { value: ValueDeletable::Tombstone, ..entry.clone() };
            for row in rows {
                inner.key = pack.slice_ref(row.key);
                self.0.add_entry(&inner);
            }
        }
    }

    fn build(&mut self) -> Arc<dyn Filter> {
        Arc::new(OfPackedKeys(self.0.build()))
    }
}

impl Filter for OfPackedKeys<Arc<dyn Filter>> {
    fn might_match(&self, query: &FilterQuery) -> bool {
        let Some(FilterContext::Bytes(key)) = &query.context else { return true };
        self.0.might_match(&FilterQuery::point(key.clone()))
    }

    fn encode(&self, writer: &mut dyn BufMut) {
        self.0.encode(writer);
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn clamp_allocated_size(&self) -> Arc<dyn Filter> {
        Arc::new(OfPackedKeys(self.0.clamp_allocated_size()))
    }
}
