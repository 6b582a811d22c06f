//! What a job can see and do while it has the sequencer to itself.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use atoll_core::rows::{self, RowValue};
use atoll_core::stored::{Receipt, Record};
use atoll_core::{Ballot, Malformed, Rejection, RowList};
use atoll_placement::Address;
use bytes::Bytes;

use crate::absences::Absences;
use crate::bucket::{Bucket, BucketKey, Phase};
use crate::buckets::Buckets;
use crate::fetches::{FetchId, Fetched};
use crate::filters::Filters;
use crate::holds::Holds;
use crate::proposals::table::{Draft, Proposals};
use crate::rules::Rules;

/// Anything that makes a commit. Only this crate can implement it to any effect, since all that a
/// [`Turn`] can do is private to it.
pub trait Job {
    /// What it tells its caller.
    type Output;

    /// Whether its rows may be left out for lack of room in the buffer. Otherwise it has reserved
    /// that room, or frees more than it takes.
    const WAITS_FOR_ROOM: bool = true;

    /// Reads rows and drafts new ones. It may run several times, and only the last run counts.
    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Self::Output, Obstacle>;
}

/// Why a job has not run. Nothing has happened.
#[derive(Debug)]
pub enum Obstacle {
    /// The node does not take writes to this address, or did not when the attempt began.
    NotServed(Address),
    /// A bucket is being handed over, which may yet fail.
    Closing,
    /// A bucket has to flush first.
    BucketFull,
    /// The node's buffer lacks this much room.
    NeedsRoom(usize),
    /// One of its keys is held or waited for, or has an undecided proposal. The job has to queue for
    /// a hold.
    Held,
    /// It needs these rows, which are not in the buffer.
    Lacks(Vec<(BucketKey, Bytes)>),
    /// The directories of these addresses are new, and making them takes more than this turn can do.
    Unmarked(Vec<Address>),
    /// No further try can succeed.
    Rejected(Rejection),
}

impl From<Rejection> for Obstacle {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

impl From<Malformed> for Obstacle {
    fn from(malformed: Malformed) -> Self {
        Self::Rejected(malformed.into())
    }
}

/// What the caller has done for a job so far. It is kept from one run of the job to the next.
#[derive(Default)]
pub struct Attempt {
    /// [`Buckets::served_count`] from before the caller had the copies of the job's keys dropped. A
    /// bucket that was opened later may have brought other copies along.
    pub served_count: u64,
    /// The rules under which the caller has finished the renames of the job's keys, if it has.
    pub renamed_under: Option<Arc<Rules>>,
    /// Whether it has a hold on the job's keys.
    pub has_hold: bool,
    /// The hashes of the directories that it has made under that hold.
    pub marked: HashSet<u64>,
    /// The rows that it has fetched. It must pass this to [`crate::Sequencer::end_fetch`].
    pub fetch: Option<FetchId>,
}

/// The world outside the sequencer at one instant.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The wall clock, which decides expiry.
    pub now_ms: u64,
    /// The steady clock, which decides the leases of locks.
    pub now: Instant,
    /// The node's current rules.
    pub rules: &'a Rules,
    /// How much more the buffer can take.
    pub free_bytes: usize,
}

/// The index of a bucket during one turn.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct At(pub(crate) usize);

/// What a turn leaves for the sequencer to finish.
#[derive(Default)]
pub(crate) struct Notes {
    /// The buckets that it may have drafted rows in.
    pub(crate) drafts: Vec<At>,
    /// The fingerprints of the addresses that it has entered.
    pub(crate) entered: Vec<u64>,
    pub(crate) lacking: Vec<(BucketKey, Bytes)>,
    pub(crate) unmarked: Vec<Address>,
    /// The directories that have a marker once its rows are staged.
    pub(crate) marked: HashSet<(At, u64)>,
    /// Rows that go to the log, and to no bucket.
    pub(crate) proposal: Option<Draft>,
    /// The proposals that it ends.
    pub(crate) resolved: Vec<Ballot>,
}

/// One job's time with the sequencer.
pub struct Turn<'a> {
    pub(crate) context: Context<'a>,
    pub(crate) attempt: &'a Attempt,
    pub(crate) buckets: &'a mut Buckets,
    pub(crate) absences: &'a Absences,
    pub(crate) filters: &'a Filters,
    pub(crate) holds: &'a Holds,
    pub(crate) proposals: &'a Proposals,
    pub(crate) fetched: Option<&'a Fetched>,
    pub(crate) notes: &'a mut Notes,
}

impl Turn<'_> {
    /// The bucket of a key that the job may write, or whose value it depends on.
    pub(crate) fn enter(&mut self, address: &Address) -> Result<At, Obstacle> {
        let is_taken = !self.attempt.has_hold
            && (self.holds.block_write(address) || self.proposals.last_open(address).is_some());
        self.enter_unless(is_taken, address)
    }

    /// The same for a job that builds on proposals. No key with a hold gets a further proposal, so
    /// whoever has the hold has to wait only for the earlier ones.
    pub(crate) fn enter_to_propose(&mut self, address: &Address) -> Result<At, Obstacle> {
        match self.enter_unless(self.holds.block_proposal(address), address) {
            // A hand-over waits for proposals, and would never end if new ones kept coming.
            Err(Obstacle::Closing) => Err(Obstacle::Held),
            Ok(at) if self.bucket(at).phase != Phase::Open => Err(Obstacle::Held),
            entered => entered,
        }
    }

    fn enter_unless(&mut self, is_taken: bool, address: &Address) -> Result<At, Obstacle> {
        let at = self.enter_beside(address)?;
        if is_taken {
            return Err(Obstacle::Held);
        }
        match self.buckets.is_full(self.bucket(at)) {
            true => Err(Obstacle::BucketFull),
            false => Ok(at),
        }
    }

    /// The bucket of an address, for rows that no hold covers.
    pub(crate) fn enter_beside(&mut self, address: &Address) -> Result<At, Obstacle> {
        let is_served = |own: &Bucket| own.served_as <= self.attempt.served_count && !own.is_faulty;
        let place = self.buckets.place_of(address).filter(|at| is_served(&self.buckets.all[*at]));
        let at = At(place.ok_or_else(|| Obstacle::NotServed(address.clone()))?);
        self.notes.entered.push(address.fingerprint(0));
        match self.bucket(at).phase {
            Phase::Closing => Err(Obstacle::Closing),
            Phase::Closed => Err(Rejection::Moved.into()),
            _ => Ok(at),
        }
    }

    /// A bucket that the job has pinned, or is recovering.
    pub(crate) fn pinned(&self, key: BucketKey) -> Result<At, Obstacle> {
        let place = self.buckets.all.iter().position(|bucket| bucket.key == key);
        Ok(At(place.ok_or(Rejection::Moved)?))
    }

    pub(crate) fn bucket(&self, at: At) -> &Bucket {
        &self.buckets.all[at.0]
    }

    /// Refuses a key that a rename may have reached since the caller finished the earlier renames.
    pub(crate) fn check_renamed(&self, key: &Bytes) -> Result<(), Rejection> {
        let then = self.attempt.renamed_under.as_deref();
        then.map_or(Ok(()), |then| self.context.rules.check_renamed_under(then, [key]))
    }

    /// A row as it will be once all staged commits are durable. The job's own commit follows those in
    /// the log, so it may rely on that.
    ///
    /// A row that has to be fetched shows as absent, and this run of the job will not count.
    pub(crate) fn row(&mut self, at: At, key: Bytes) -> Option<Bytes> {
        let bucket = &self.buckets.all[at.0];
        if let Some(row) = bucket.buffer.latest(&key) {
            return row.value.map(Bytes::copy_from_slice);
        }
        let fetched = self.fetched.and_then(|rows| rows.get(&key)?.clone());
        if fetched.is_none() {
            self.notes.lacking.push((bucket.key, key));
        }
        fetched.flatten()
    }

    /// The row of an object as it will be if all proposals commit too.
    pub(crate) fn object_row(&mut self, at: At, address: &Address) -> Option<Bytes> {
        match self.proposals.record(address) {
            Some(row) => row.value.map(Bytes::copy_from_slice),
            None => self.row(at, rows::object_key(address)),
        }
    }

    pub(crate) fn decoded<T: RowValue>(
        &mut self,
        at: At,
        key: Bytes,
    ) -> Result<Option<T>, Malformed> {
        self.row(at, key).map(T::from_row_value).transpose()
    }

    /// The receipt of a request. It may miss one that has lasted beyond a request id's lifetime.
    pub(crate) fn receipt(
        &mut self,
        at: At,
        address: &Address,
        id: &[u8],
    ) -> Result<Option<Receipt>, Malformed> {
        let key = rows::receipt_key(address, id);
        let is_known = self.context.now_ms >= self.bucket(at).receipts_known_from_ms;
        if is_known && !self.filters.may_have_receipt(&key) {
            Ok(None)
        } else {
            self.decoded(at, key)
        }
    }

    /// The record of a marker or an entry.
    pub(crate) fn directory(
        &mut self,
        at: At,
        address: &Address,
    ) -> Result<Option<Record>, Malformed> {
        let key = rows::record_key(address);
        match &mut self.buckets.all[at.0].directory_lookups {
            None if !self.filters.may_have_directory(&key) => return Ok(None),
            None => {}
            Some(lookups) => *lookups += 1,
        }
        self.decoded(at, key)
    }

    /// The record of an object, an entry or a marker. One that Redis has purged shows as expired.
    pub(crate) fn record(
        &mut self,
        at: At,
        address: &Address,
    ) -> Result<Option<Record>, Malformed> {
        let row = self.row(at, rows::record_key(address));
        self.record_in(row, address)
    }

    /// The same from a row that the job has read itself.
    pub(crate) fn record_in(
        &self,
        row: Option<Bytes>,
        address: &Address,
    ) -> Result<Option<Record>, Malformed> {
        let row = row.map(|row| self.context.rules.purges.apply_at(address, row));
        row.map(Record::from_row_value).transpose()
    }

    /// Ends a run that will not count, before it does more work.
    pub(crate) fn check_prepared(&mut self) -> Result<(), Obstacle> {
        if !self.notes.lacking.is_empty() {
            return Err(Obstacle::Lacks(std::mem::take(&mut self.notes.lacking)));
        }
        match self.notes.unmarked.is_empty() {
            true => Ok(()),
            false => Err(Obstacle::Unmarked(std::mem::take(&mut self.notes.unmarked))),
        }
    }

    /// Takes back all that this run has drafted or asked for, so that it ends with no commit.
    pub(crate) fn abandon(&mut self) {
        for At(at) in std::mem::take(self.notes).drafts {
            self.buckets.all[at].buffer.discard_draft();
        }
    }

    /// The version of the bucket's next commit, and the list to add that commit's rows to.
    pub(crate) fn draft(&mut self, at: At) -> (u64, &mut RowList) {
        if self.notes.drafts.last() != Some(&at) {
            self.notes.drafts.push(at);
        }
        let buffer = &mut self.buckets.all[at.0].buffer;
        (buffer.next_version(), buffer.draft())
    }
}
