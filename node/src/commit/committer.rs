//! The sequencer, joined to the node's log and to the memory of its buffer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use atoll_core::Ballot;
use atoll_core::log::Ticket;
use atoll_engine::rules::Rules;
use atoll_engine::{
    Attempt, BucketKey, Context, Job, Obstacle, Opening, Published, Sequencer, Staged,
};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::{Lane, Pool, Reservation};
use atoll_store::bucket::BucketStore;
use atoll_store::log::Log;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::lease_check::LeaseCheck;

/// Hears of a bucket's commits as they are published. It must not call the [`Committer`].
pub(crate) trait Observer: Send + Sync {
    fn observe(&self, published: &Published);
}

/// The parts of an open bucket that the sequencer must not know.
pub(super) struct Backing {
    pub(super) store: BucketStore,
    pub(super) observers: Vec<Arc<dyn Observer>>,
    pub(super) flush_due: Notify,
}

struct State {
    sequencer: Sequencer,
    backings: BTreeMap<BucketKey, Arc<Backing>>,
    /// The part of the buffer's pool that buffered commits take.
    room: Reservation,
    /// How long jobs have had their turns since [`Committer::take_busy_time`].
    busy: Duration,
}

pub(crate) struct Committer {
    /// The cache's manager and holder are locked before this, and the log's queue after it.
    state: Mutex<State>,
    pub(crate) log: Arc<Log>,
    pub(crate) lease: LeaseCheck,
    /// The memory of the modified-object buffer. Writers wait here when it is full.
    pub(crate) buffer: Pool,
    /// The memory of the rows that are passing into SlateDB.
    pub(super) flush_memory: Pool,
    /// Signals a flush, a step of a hand-over, or the end of a bucket's last pin.
    changed: Notify,
    served_count: AtomicU64,
    /// The newest that it knows of. All buckets have the same, so they are current while it serves
    /// any, but for a change that is undecided.
    rules: RwLock<Arc<Rules>>,
    timing: Timing,
}

impl Committer {
    pub(crate) fn new(log: Arc<Log>, buffer_bytes: usize, timing: Timing) -> Self {
        let (sequencer, buffer) =
            (Sequencer::new(buffer_bytes, rand::random()), Pool::new(buffer_bytes));
        Self {
            state: Mutex::new(State {
                sequencer,
                backings: BTreeMap::new(),
                room: buffer.nothing(),
                busy: Duration::ZERO,
            }),
            lease: LeaseCheck { log: log.clone(), timing },
            log,
            buffer,
            // The sequencer's filters take the other quarter of this share.
            flush_memory: Pool::new(buffer_bytes / 4 * 3),
            changed: Notify::new(),
            served_count: AtomicU64::new(0),
            rules: RwLock::default(),
            timing,
        }
    }

    /// The sequencer, with all that is durable published.
    pub(crate) fn sequencer(&self) -> MappedMutexGuard<'_, Sequencer> {
        MutexGuard::map(self.state(), |state| &mut state.sequencer)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let State { sequencer, backings, .. } = &mut *state;
        sequencer.publish(self.log.durable(), |bucket, published| {
            backings[&bucket].observers.iter().for_each(|observer| observer.observe(published));
        });
        state
    }

    /// How long the sequencer has been running jobs since the last call.
    pub(crate) fn take_busy_time(&self) -> Duration {
        std::mem::take(&mut self.state.lock().busy)
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.rules.read().clone()
    }

    /// Whether a key lies below a link to a directory, as far as this node has heard.
    pub(crate) fn may_be_linked(&self, key: &[u8]) -> bool {
        self.rules.read().is_linked(key)
    }

    /// Takes rules that have committed, if they are newer.
    pub(crate) fn adopt(&self, rules: Arc<Rules>) {
        let mut own = self.rules.write();
        if rules.generation > own.generation {
            *own = rules;
        }
    }

    /// An attempt that may write to the buckets which are served now.
    pub(super) fn attempt(&self) -> Attempt {
        Attempt { served_count: self.served_count.load(Ordering::Acquire), ..Attempt::default() }
    }

    /// Gives a job one turn. Its commits take their memory from `room`, and then from the pool.
    pub(super) fn run<J: Job>(
        &self,
        job: &mut J,
        attempt: &mut Attempt,
        room: Option<&mut Reservation>,
    ) -> Result<Staged<J::Output>, Obstacle> {
        let state = &mut *self.state();
        let free_bytes = match room.as_ref().map_or(0, |room| room.bytes()) {
            // Nobody can reserve more than a lane.
            reserved if reserved >= self.buffer.lane_bytes() => usize::MAX,
            reserved => reserved + self.buffer.free_bytes(),
        };
        let (now_ms, now, rules) = (unix_ms(), Instant::now().into_std(), &self.rules());
        let context = Context { now_ms, now, rules, free_bytes };
        let staged = state.sequencer.run(job, attempt, context, |commits| self.log.append(commits));
        state.busy += Instant::now().into_std() - now;
        let staged = staged?;
        if staged.ticket.is_some() {
            state.pay(&self.buffer, room);
        }
        Ok(staged)
    }

    /// Ends proposals as their drivers have decided. Returns the ticket at which they can retire,
    /// unless they have. Its append is not urgent, unless someone waits for them.
    pub(crate) fn resolve(&self, commits: &[Ballot], aborts: &[Ballot]) -> Option<Ticket> {
        let state = &mut *self.state();
        let (now_ms, now, rules) = (unix_ms(), Instant::now().into_std(), &self.rules());
        let context = Context { now_ms, now, rules, free_bytes: 0 };
        state.sequencer.resolve(commits, aborts, context, |entry| self.log.append_later(entry));
        state.busy += Instant::now().into_std() - now;
        state.pay(&self.buffer, None);
        if state.sequencer.proposals.are_awaited() {
            self.log.hurry();
        }
        state.sequencer.proposals.last_resolved()
    }

    /// Frees the keys, the memory and the log of the proposals whose resolution is on the volume.
    pub(crate) fn retire(&self) -> Vec<Ballot> {
        let state = &mut *self.state();
        let (ballots, is_unpinned) = state.sequencer.retire(self.log.stored());
        if !ballots.is_empty() {
            state.free(&self.log);
        }
        if is_unpinned {
            self.announce_change();
        }
        ballots
    }

    /// Runs a job that has pinned its buckets, holds its keys, and has reserved its room.
    pub(crate) fn run_prepared<J: Job>(
        &self,
        mut job: J,
        room: &mut Reservation,
    ) -> Result<(J::Output, Ticket), Error> {
        match self.run(&mut job, &mut Attempt::default(), Some(room)) {
            Ok(staged) => Ok((staged.output, staged.ticket.unwrap_or_else(|| self.log.barrier()))),
            Err(Obstacle::Rejected(rejection)) => Err(rejection.into()),
            Err(obstacle) => unreachable!("a prepared job has met {obstacle:?}"),
        }
    }

    /// Waits for room in the buffer.
    pub(crate) async fn reserve(&self, lane: Lane, bytes: usize) -> Result<Reservation, Error> {
        if self.buffer.free_bytes() < bytes {
            self.state().ask_for_flushes(true);
        }
        self.unless_overloaded(self.buffer.reserve(lane, bytes)).await
    }

    /// Waits for a flush. It gives up before its caller does, who then knows the cause.
    pub(super) async fn unless_overloaded<T>(
        &self,
        wait: impl Future<Output = T>,
    ) -> Result<T, Error> {
        if let Ok(result) = timeout(self.timing.request() * 3 / 4, wait).await {
            return Ok(result);
        }
        self.lease.check()?;
        Err(Error::Unavailable(
            "the key's owner is overloaded: the volume does not keep up with its writes".into(),
        ))
    }

    /// Resolves once readers and watchers see the commits up to a ticket.
    pub(crate) async fn until_published(&self, ticket: Ticket) {
        self.log.until_durable(ticket).await;
        drop(self.state());
    }

    /// Resolves at the first change after this call to what a waiting job or hand-over depends on.
    pub(super) fn next_change(&self) -> impl Future<Output = ()> {
        self.changed.notified()
    }

    pub(super) fn announce_change(&self) {
        self.changed.notify_waiters();
    }

    pub(super) fn add(&self, opening: Opening, backing: Arc<Backing>) -> BucketKey {
        let mut state = self.state();
        let key = state.sequencer.buckets.add(opening, Instant::now().into_std());
        state.backings.insert(key, backing);
        key
    }

    pub(super) fn serve(&self, key: BucketKey) {
        let buckets = &mut self.sequencer().buckets;
        self.served_count.store(buckets.serve(key, Instant::now().into_std()), Ordering::Release);
    }

    pub(super) fn remove(&self, key: BucketKey) {
        let mut state = self.state();
        state.sequencer.buckets.remove(key);
        state.backings.remove(&key);
    }

    pub(super) fn backing(&self, key: BucketKey) -> Option<Arc<Backing>> {
        self.state.lock().backings.get(&key).cloned()
    }

    /// Frees the memory and the log of the commits that a bucket has flushed, if there are any.
    pub(super) fn end_flush(&self, key: BucketKey) {
        let state = &mut *self.state();
        state.sequencer.end_flush(key);
        state.free(&self.log);
        state.ask_for_flushes(self.buffer.is_wanted());
        self.announce_change();
    }

    pub(super) fn set_faulty(&self, key: BucketKey, is_faulty: bool) {
        let state = &mut *self.state();
        state.sequencer.buckets.set_faulty(key, is_faulty);
        state.ask_for_flushes(self.buffer.is_wanted());
        self.announce_change();
    }
}

impl State {
    /// Takes the memory of what has been staged, from `room` and then from the pool.
    fn pay(&mut self, buffer: &Pool, room: Option<&mut Reservation>) {
        let weight_bytes = self.sequencer.weight_bytes();
        if let Some(room) = room {
            self.room.merge(room.split(weight_bytes.saturating_sub(self.room.bytes())));
        }
        let missing_bytes = weight_bytes.saturating_sub(self.room.bytes());
        if let Some(more) = buffer.try_reserve(missing_bytes.min(buffer.free_bytes())) {
            self.room.merge(more);
        }
        self.ask_for_flushes(buffer.is_wanted());
    }

    /// Gives back the memory and the part of the log that are no longer needed.
    fn free(&mut self, log: &Log) {
        self.room.shrink_to(self.sequencer.weight_bytes());
        log.keep_from(self.sequencer.first_needed());
    }

    fn ask_for_flushes(&mut self, lacks_room: bool) {
        while let Some(bucket) = self.sequencer.buckets.next_to_flush(lacks_room) {
            self.backings[&bucket].flush_due.notify_one();
        }
    }
}
