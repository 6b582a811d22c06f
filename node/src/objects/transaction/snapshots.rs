//! A batch of reads, as of one instant.
//!
//! The keys are read through the cache first. Unless this node's own pages show that none has
//! changed, the owners then hold them, and those that have changed are read again meanwhile. So a
//! snapshot never meets a conflict, however often its keys are written.

use std::collections::HashSet;
use std::sync::Arc;

use atoll_api::limits::MAX_PIECE_BYTES;
use atoll_cache::PAGE_BYTES;
use atoll_core::stored::Record;
use atoll_engine::transaction::{Parts, Read, Transaction, Verdict};
use atoll_placement::Address;
use atoll_runtime::Error;
use futures::future::try_join_all;

use super::driver::Transactions;
use crate::metrics::NodeMetrics;
use crate::objects::reader::LINK_TRIES;
use crate::objects::sampled_cache::HomeReader;
use crate::record::{self, Found};
use crate::router::Router;
use crate::transport::BatchEntry;

/// How many keys of a batch are read at once.
const CONCURRENCY: usize = 16;

/// Reads several keys as of one instant.
pub(crate) struct Snapshots {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) transactions: Arc<Transactions>,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Snapshots {
    /// Keeps the records that `fits` accepts. That also gets what they would then take together.
    /// Whoever answers the client counts the reads.
    pub(crate) async fn snapshot(
        &self,
        reader: &HomeReader,
        addresses: &[Address],
        fits: impl Fn(&Record, usize) -> bool + Copy,
    ) -> Result<Vec<BatchEntry>, Error> {
        for _ in 0..LINK_TRIES {
            match self.try_snapshot(reader, addresses.to_vec(), fits).await {
                Err(error) if error.is_linked() => {}
                result => return result,
            }
        }
        Err(Error::Unavailable("the links among the keys kept changing".into()))
    }

    pub(crate) fn count_reads(&self, entries: &[BatchEntry]) {
        for entry in entries.iter().filter(|entry| !entry.is_omitted()) {
            self.metrics.count_read(entry.source);
        }
    }

    async fn try_snapshot(
        &self,
        reader: &HomeReader,
        mut addresses: Vec<Address>,
        fits: impl Fn(&Record, usize) -> bool + Copy,
    ) -> Result<Vec<BatchEntry>, Error> {
        let Some(first) = addresses.first() else { return Ok(Vec::new()) };
        // A guess of a page for each key, since the sizes are not known yet.
        let guess_bytes = (MAX_PIECE_BYTES as usize).min(addresses.len() * PAGE_BYTES);
        let _room = reader.replies.reserve(self.router.lane(first), guess_bytes).await;
        let mut entries = vec![BatchEntry::UNREAD; addresses.len()];
        for (at, target) in read_into(reader, &mut entries, &addresses, |_| true, fits).await? {
            addresses[at] = target;
        }
        let addresses = &addresses;

        let read = |(address, entry): (&Address, &BatchEntry)| Read {
            address: address.clone(),
            version: entry.version,
        };
        let reads = Transaction {
            reads: addresses.iter().zip(&entries).map(read).collect(),
            ..Transaction::default()
        };
        if addresses.len() > 1 && !self.transactions.is_valid_in_memory(&reads) {
            let attempt =
                |parts| self.bring_up_to_date(reader, entries.clone(), addresses, parts, fits);
            entries = self.router.keep_trying(|table| reads.parts(table), attempt).await?;
        }
        Ok(entries)
    }

    async fn bring_up_to_date(
        &self,
        reader: &HomeReader,
        mut entries: Vec<BatchEntry>,
        addresses: &[Address],
        parts: Parts,
        fits: impl Fn(&Record, usize) -> bool,
    ) -> Result<Vec<BatchEntry>, Error> {
        let (mut attempt, mut changed) = (self.transactions.attempt(), HashSet::new());
        for verdict in attempt.hold(&parts).await? {
            if let Verdict::Changed(keys) = verdict {
                changed.extend(keys);
            }
        }
        read_into(reader, &mut entries, addresses, |address| changed.contains(address), fits)
            .await?;
        attempt.confirm(&parts).await?;
        Ok(entries)
    }
}

/// Reads the wanted keys, and keeps the records that fit. Returns the index of each link among
/// them, and where it has led.
async fn read_into(
    reader: &HomeReader,
    entries: &mut [BatchEntry],
    addresses: &[Address],
    is_wanted: impl Fn(&Address) -> bool,
    fits: impl Fn(&Record, usize) -> bool,
) -> Result<Vec<(usize, Address)>, Error> {
    let mut targets = Vec::new();
    let wanted = Vec::from_iter((0..addresses.len()).filter(|at| is_wanted(&addresses[*at])));
    let mut used_bytes: usize = entries.iter().map(BatchEntry::bytes).sum();
    for group in wanted.chunks(CONCURRENCY) {
        let found = try_join_all(group.iter().map(|at| reader.find(&addresses[*at]))).await?;
        for (&at, Found { record, source, target }) in group.iter().zip(found) {
            targets.extend(target.map(|target| (at, target)));
            used_bytes -= entries[at].bytes();
            let fits =
                |record: &Record| fits(record, used_bytes + prost::Message::encoded_len(record));
            let version = record.as_ref().map_or(0, |record| record.version);
            entries[at] =
                BatchEntry { version, record: record.filter(fits).map(record::detached), source };
            used_bytes += entries[at].bytes();
        }
    }
    Ok(targets)
}
