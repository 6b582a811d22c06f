//! The proposals to one bucket that a failed owner had logged and not resolved.

use std::collections::{BTreeMap, HashMap};

use atoll_core::rows::Row;
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::{LogEntry, log_entry};
use atoll_core::{Ballot, RowList, RowRef};
use atoll_placement::BucketId;
use bytes::Bytes;

use crate::log::decisions::committed_among;
use crate::{StorageError, Volume};

/// Follows the entries of one log.
pub(super) struct Unresolved {
    bucket: BucketId,
    /// In the order of the log.
    proposals: BTreeMap<u64, (Ballot, Vec<Row>)>,
    places: HashMap<Ballot, u64>,
    last_place: u64,
    /// The bucket's last version that the log tells of.
    pub(super) last_version: u64,
}

impl Unresolved {
    pub(super) fn new(bucket: BucketId) -> Self {
        let (proposals, places) = Default::default();
        Self { bucket, proposals, places, last_place: 0, last_version: 0 }
    }

    /// Takes the next entry, and returns its commits to the bucket.
    pub(super) fn follow(&mut self, entry: LogEntry) -> Vec<log_entry::Commit> {
        let LogEntry { mut commits, proposals, resolved, .. } = entry;
        for log_entry::Proposal { ballot, commits } in proposals {
            let own = commits.into_iter().find(|commit| commit.bucket == self.bucket.0);
            let Some((ballot, own)) = ballot.map(Ballot::from).zip(own) else { continue };
            self.last_version = self.last_version.max(own.version);
            self.last_place += 1;
            // An entry may be repeated.
            let place = *self.places.entry(ballot).or_insert(self.last_place);
            self.proposals.insert(place, (ballot, own.rows.into_iter().map(Row::from).collect()));
        }
        for place in resolved.into_iter().filter_map(|ballot| self.places.remove(&ballot.into())) {
            self.proposals.remove(&place);
        }
        commits.retain(|commit| commit.bucket == self.bucket.0);
        self.last_version = commits.iter().map(|own| own.version).fold(self.last_version, u64::max);
        commits
    }

    /// The rows of those that have committed, in order, as one commit with this version. The others
    /// can no longer commit, which matters also for one that has only read.
    pub(super) async fn decide(
        self,
        volume: &Volume,
        version: u64,
    ) -> Result<Vec<Row>, StorageError> {
        if sabotage::has_removed(Safeguard::Proposals) {
            return Ok(Vec::new());
        }
        let ballots = Vec::from_iter(self.proposals.values().map(|(ballot, _)| *ballot));
        let (committed, mut list) = (committed_among(volume, &ballots).await?, RowList::default());
        let proposals = self.proposals.values().filter(|(ballot, _)| committed.contains(ballot));
        for Row { key, value } in proposals.flat_map(|(_, rows)| rows) {
            list.push_proposed(RowRef { key, value: value.as_deref() }, version);
        }
        let copy = Bytes::copy_from_slice;
        Ok(list.iter().map(|row| Row { key: copy(row.key), value: row.value.map(copy) }).collect())
    }
}
