//! One step at a lock: who joins, who leaves, and who holds.

use std::task::{Poll, Waker};
use std::time::Instant;

use atoll_core::rows::{self, RowRange, RowValue};
use atoll_core::stored::LockQueue;
use atoll_core::stored::lock_queue::Entry;
use atoll_core::{Malformed, Rejection, RowList};
use atoll_placement::Address;
use bytes::Bytes;
use prost::Message;

use super::table::{FIRST_PLACE_WITH_A_ROW, LockId, LockTable};
use crate::bucket::BucketKey;
use crate::buckets::Buckets;
use crate::turn::{At, Job, Obstacle, Turn};
use crate::write::max_weight_bytes;

/// A queue is kept in memory, and is sent whole to a waiter who looks for a deadlock.
const MAX_QUEUE_BYTES: usize = 128 << 10;

/// What a caller wants at a lock. Every step also drops the entries that have lapsed.
#[derive(Clone, Debug)]
pub enum LockStep {
    /// Joins the queue, or stays in it.
    Acquire(Entry),
    /// Joins it only to hold the lock at once.
    TryAcquire(Entry),
    /// Starts the lease of the request with this id anew.
    Renew(Bytes),
    /// Takes the request with this id out of the queue.
    Release(Bytes),
    /// Asks for the whole queue.
    Inspect,
}

impl LockStep {
    /// The request whose lease the step starts anew.
    pub fn renews(&self) -> Option<&Bytes> {
        match self {
            Self::Acquire(entry) | Self::TryAcquire(entry) => Some(&entry.request_id),
            Self::Renew(request_id) => Some(request_id),
            Self::Release(_) | Self::Inspect => None,
        }
    }
}

/// An owner's answer to a step.
#[derive(Debug, Default)]
pub struct LockState {
    /// Set if the step's request holds the lock.
    pub token: Option<u64>,
    /// Only for [`LockStep::Inspect`].
    pub queue: Option<LockQueue>,
}

/// How a run of a [`LockJob`] has ended.
#[derive(Debug)]
pub enum LockAnswer {
    /// The step is taken. Unless it is renewed, the queue's next entry lapses at this time.
    Done(LockState, Option<Instant>),
    /// The request may not join the queue.
    Refused(Rejection),
    /// The job has to be run again with the rows in this range of this bucket.
    NeedsRows(BucketKey, RowRange),
}

/// A step at the lock of a key.
pub struct LockJob<'a> {
    /// That of the key.
    pub address: &'a Address,
    /// What to do there.
    pub step: &'a LockStep,
    /// The rows that an earlier run has asked for. They cannot be outdated: once a step has changed a
    /// queue, the queue stays in memory until it is empty.
    pub rows: Option<(BucketKey, Vec<(Bytes, Bytes)>)>,
}

impl Job for LockJob<'_> {
    type Output = LockAnswer;

    /// A step changes the queue in memory, which cannot be taken back. One that adds an entry checks
    /// for room before that, and no other step waits for any.
    const WAITS_FOR_ROOM: bool = false;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<LockAnswer, Obstacle> {
        let (at, now) = (turn.enter_beside(self.address)?, turn.context.now);
        let known = turn.bucket(at).locks.find(self.address);
        if let LockStep::Acquire(entry) | LockStep::TryAcquire(entry) = self.step {
            let table = &turn.bucket(at).locks;
            if table.was_released(self.address, &entry.request_id) {
                return Err(Rejection::LockReleased.into());
            }
            let is_new = known.and_then(|lock| table.place_of(lock, &entry.request_id)).is_none();
            if is_new && !entry.held_keys.is_empty() && turn.buckets.has_many_held_keys() {
                return Err(Rejection::TooManyWaiters.into());
            }
            let bytes = max_weight_bytes(self.address, entry.encoded_len());
            if is_new && bytes > turn.context.free_bytes {
                return Err(Obstacle::NeedsRoom(bytes));
            }
        }
        let lock = match known {
            Some(lock) => lock,
            None => match self.stored_entries(turn, at)? {
                Some(stored) => turn.buckets.all[at.0].locks.load(self.address, stored),
                None => {
                    return Ok(LockAnswer::NeedsRows(turn.bucket(at).key, self.range_of_entries()));
                }
            },
        };
        let (version, _) = turn.draft(at);
        let bucket = &mut turn.buckets.all[at.0];
        let (had_rows, table) = (has_rows(&bucket.locks, lock), &mut bucket.locks);
        let answer = match self.apply(table, lock, version, now) {
            Ok(()) => {
                LockAnswer::Done(self.state(table, lock), table.first_lapse(lock).map(|own| own.0))
            }
            Err(rejection) => LockAnswer::Refused(rejection),
        };
        self.push_changes(table, lock, had_rows, bucket.buffer.draft());
        table.unload_if_empty(self.address, lock);
        Ok(answer)
    }
}

impl LockJob<'_> {
    fn range_of_entries(&self) -> RowRange {
        let key = |place| rows::lock_entry_key(self.address, place);
        key(FIRST_PLACE_WITH_A_ROW)..key(u64::MAX)
    }

    /// Each with its place. Returns nothing if some lie in rows that the job has not been given.
    fn stored_entries(
        &self,
        turn: &mut Turn,
        at: At,
    ) -> Result<Option<Vec<(u64, Entry)>>, Obstacle> {
        let head: LockQueue = turn.decoded(at, rows::lock_key(self.address))?.unwrap_or_default();
        turn.check_prepared()?;
        let mut entries = Vec::from_iter((0..).zip(head.entries));
        if head.has_rows {
            let rows = self.rows.as_ref().filter(|(bucket, _)| *bucket == turn.bucket(at).key);
            let Some((_, rows)) = rows else { return Ok(None) };
            for (key, value) in rows {
                let place = key.last_chunk().map(|place| u64::from_be_bytes(*place));
                let entry = LockQueue::from_row_value(value.clone())?.entries.pop();
                entries.push(place.zip(entry).ok_or(Malformed("lock"))?);
            }
        }
        Ok(Some(entries))
    }

    /// The token of those who come to hold the lock is the number of the commit.
    fn apply(
        &self,
        table: &mut LockTable,
        lock: LockId,
        token: u64,
        now: Instant,
    ) -> Result<(), Rejection> {
        // Its own entry is still there, so nobody has held the lock in its place.
        let own = self.step.renews().and_then(|id| table.place_of(lock, id));
        own.inspect(|place| table.renew(lock, *place, now));
        while let Some((_, place)) = table.first_lapse(lock).filter(|(at, _)| *at <= now) {
            table.remove(lock, place);
        }
        if let LockStep::Release(request_id) = self.step {
            table.note_release(self.address, request_id);
            table.place_of(lock, request_id).inspect(|place| table.remove(lock, *place));
        }
        table.grant(lock, token);
        match (self.step, own) {
            (LockStep::TryAcquire(_), Some(own))
                if table.entry(lock, own).is_some_and(|e| e.token.is_none()) =>
            {
                table.remove(lock, own);
            }
            (LockStep::TryAcquire(entry), None) if !table.is_free_for(lock, entry) => {}
            (LockStep::Acquire(entry) | LockStep::TryAcquire(entry), None) => {
                let (entries, bytes) = table.size(lock);
                if bytes + entry.encoded_len() > MAX_QUEUE_BYTES {
                    return Err(Rejection::LockQueueFull(entries));
                }
                table.push(lock, entry, now);
            }
            _ => {}
        }
        table.grant(lock, token);
        Ok(())
    }

    fn state(&self, table: &LockTable, lock: LockId) -> LockState {
        let own = self.step.renews().and_then(|id| table.entry(lock, table.place_of(lock, id)?));
        let queue = matches!(self.step, LockStep::Inspect).then(|| LockQueue {
            entries: table.queue(lock).map(|(_, entry)| entry.clone()).collect(),
            ..LockQueue::default()
        });
        LockState { token: own.and_then(|entry| entry.token), queue }
    }

    fn push_changes(
        &self,
        table: &mut LockTable,
        lock: LockId,
        had_rows: bool,
        rows: &mut RowList,
    ) {
        let mut in_head = std::mem::take(&mut table.changed);
        for place in in_head.split_off(&FIRST_PLACE_WITH_A_ROW) {
            let alone =
                |entry: &Entry| LockQueue { entries: vec![entry.clone()], ..LockQueue::default() };
            let value = table.entry(lock, place).map(|entry| alone(entry).to_row_value());
            rows.push(&rows::lock_entry_key(self.address, place), value.as_deref());
        }
        let has_rows = has_rows(table, lock);
        if !in_head.is_empty() || has_rows != had_rows {
            let entries =
                table.queue(lock).take_while(|(place, _)| *place < FIRST_PLACE_WITH_A_ROW);
            let entries = Vec::from_iter(entries.map(|(_, entry)| entry.clone()));
            let is_needed = has_rows || !entries.is_empty();
            let head = LockQueue { entries, address: Some(self.address.clone().into()), has_rows };
            rows.push(
                &rows::lock_key(self.address),
                is_needed.then(|| head.to_row_value()).as_deref(),
            );
        }
    }
}

fn has_rows(table: &LockTable, lock: LockId) -> bool {
    table.queue(lock).next_back().is_some_and(|(place, _)| place >= FIRST_PLACE_WITH_A_ROW)
}

/// Whether a request has stopped waiting for a lock, since it holds it or has left the queue. If
/// not, `waker` is woken when it has.
pub fn poll_turn(
    buckets: &mut Buckets,
    address: &Address,
    request_id: &Bytes,
    waker: &Waker,
) -> Poll<()> {
    let table = buckets.place_of(address).map(|at| &mut buckets.all[at].locks);
    match table.is_some_and(|table| table.wake_when_done(address, request_id, waker)) {
        true => Poll::Pending,
        false => Poll::Ready(()),
    }
}
