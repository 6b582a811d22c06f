//! The writing side of a log: group commit and heartbeats.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::stored::LogEntry;
use atoll_placement::{BucketId, NodeId};
use atoll_runtime::Problem;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::lease::{Lease, Timing};
use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::{Histogram, IntGauge};
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::collector::{Spent, keep_collecting};
use super::mirror::{Keepers, Mirror, Unkept};
use super::progress::{Durable, Pause, Progress};
use super::queue::Queue;
use super::{Commit, Ticket, slot_path};
use crate::Volume;
use crate::policy::Policy;
use crate::volume::Claim;

/// Buckets are asked to install after so many slots, which bounds the time of a replay.
const SLOTS_PER_ROUND: u64 = 2048;
/// They are also asked this often, so that a quiet log is collected too.
const ROUND_INTERVAL: Duration = Duration::from_secs(10);
/// How often an append stands back for other tasks, at most.
const GATHERING_TURNS: usize = 8;
/// And for how long, since those may be busy with anything.
const GATHERING_LIMIT: Duration = Duration::from_millis(2);

/// What a log reports of itself.
#[derive(Clone)]
pub struct LogMetrics {
    /// The time until an entry is on the volume.
    pub append_seconds: Histogram,
    /// How many entries a successor would replay.
    pub backlog_entries: IntGauge,
}

#[cfg(test)]
impl Default for LogMetrics {
    fn default() -> Self {
        let append_seconds = Histogram::with_opts(prometheus::histogram_opts!("a", "a")).unwrap();
        Self { append_seconds, backlog_entries: IntGauge::new("b", "b").unwrap() }
    }
}

/// The log of one start of a node.
pub struct Log {
    /// Only the log uses its connections and its queue.
    volume: Volume,
    node: NodeId,
    timing: Timing,
    /// Buckets are asked to install after commits of this weight.
    round_bytes: usize,
    metrics: LogMetrics,
    queue: Mutex<Queue>,
    queued: Notify,
    /// Signals that the keepers may have more to get.
    mirrored: Notify,
    progress: Progress,
    spent: watch::Sender<Spent>,
    install_rounds: watch::Sender<()>,
    /// What its appends have earned.
    pub lease: Arc<Lease>,
    /// Why appends fail, if they do.
    pub problem: Problem,
}

impl Log {
    /// The policy for appends, which gets three tries out within half a lease.
    pub fn policy(timing: Timing) -> Policy {
        Policy { patience: timing.heartbeat(), persistence: timing.lease / 2 }
    }

    /// It writes nothing until it is run. Buckets are asked to install after `round_bytes`.
    pub fn new(
        volume: Volume,
        node: NodeId,
        timing: Timing,
        round_bytes: usize,
        metrics: LogMetrics,
    ) -> Self {
        Self {
            volume,
            node,
            timing,
            round_bytes,
            metrics,
            queue: Mutex::default(),
            queued: Notify::new(),
            mirrored: Notify::new(),
            progress: Progress::default(),
            spent: watch::Sender::default(),
            install_rounds: watch::Sender::default(),
            lease: Arc::default(),
            problem: Problem::default(),
        }
    }

    /// Queues commits. They become durable together and after all earlier ones, unless the log is
    /// sealed first. The queue is bounded by the buffer's memory, which each reserves beforehand.
    pub fn append(&self, commits: Vec<Commit>) -> Ticket {
        let mut queue = self.queue.lock();
        let (ticket, has_keepers) = (queue.push(commits), queue.mirror.is_some());
        drop(queue);
        self.queued.notify_one();
        if has_keepers {
            self.mirrored.notify_one();
        }
        ticket
    }

    /// Resolves once the log is known to have been unsealed at some time after this call.
    pub(crate) async fn prove_unsealed(&self) {
        self.until_stored(self.barrier()).await;
    }

    /// A ticket that is durable after all commits queued so far.
    pub fn barrier(&self) -> Ticket {
        self.append(Vec::new())
    }

    /// Resolves once the commits up to a ticket may be acknowledged.
    pub async fn until_durable(&self, ticket: Ticket) -> Durable {
        self.progress.until_durable(ticket).await
    }

    /// The same for what must be on the volume, whatever its `durability`.
    pub async fn until_stored(&self, ticket: Ticket) -> Durable {
        self.progress.until_stored(ticket).await;
        self.until_durable(ticket).await
    }

    /// Keeps further commits from becoming durable, until the result is dropped.
    pub fn pause(&self) -> Pause<'_> {
        self.progress.pause()
    }

    pub(crate) fn durable_now(&self) -> Durable {
        self.progress.durable()
    }

    /// Has the entries name other keepers, or none, and resolves once one of those is on the volume.
    /// Nothing may be marked as kept meanwhile.
    pub async fn name_keepers(&self, keepers: Option<Keepers>) {
        // Until then a successor must look at the old ones.
        let last = self.queue.lock().last_ticket();
        self.progress.until_stored(last).await;
        self.queue.lock().mirror = keepers.map(|keepers| Mirror::new(keepers, unix_ms()));
        self.progress.until_stored(self.barrier()).await;
    }

    /// Waits for commits that the keepers lack. With what is on the volume, they leave no gap.
    pub async fn next_unkept(&self) -> Unkept {
        loop {
            if let Some(unkept) = self.queue.lock().mirror.as_mut().and_then(Mirror::take) {
                return unkept;
            }
            self.mirrored.notified().await;
        }
    }

    /// Says that both keepers have all commits up to a ticket. Without a lease that does not count,
    /// since a successor may have given up on them.
    pub fn mark_kept(&self, ticket: Ticket) {
        if self.lease.is_valid() {
            self.progress.mark_durable(ticket);
        }
    }

    /// The last ticket whose commits are on the volume.
    pub fn stored(&self) -> Ticket {
        self.progress.stored()
    }

    /// Changes whenever the buckets should install what they have buffered.
    pub fn install_rounds(&self) -> watch::Receiver<()> {
        self.install_rounds.subscribe()
    }

    /// Asks the buckets to install now, so that the log can be collected.
    pub fn ask_for_installs(&self) {
        self.install_rounds.send_replace(());
    }

    /// Says that a bucket's commits up to a version need the log no longer.
    pub(crate) fn mark_installed(&self, bucket: BucketId, through_version: u64) {
        self.queue.lock().mark_installed(bucket, through_version);
    }

    /// Writes and collects the log. Returns when someone has sealed it, or begun to. `writers` is
    /// the runtime that queues the commits.
    pub async fn run(&self, writers: Handle) {
        tokio::select! {
            () = self.keep_appending(writers) => {}
            () = keep_collecting(&self.volume, self.node, self.spent.subscribe()) => {}
        }
    }

    async fn keep_appending(&self, writers: Handle) {
        let mut idle_from_slot = 0;
        let (mut round_slot, mut round_bytes, mut round_began) = (0, 0, Instant::now());
        for slot in 0.. {
            let began = Instant::now();
            let batch = self.queue.lock().take(slot, unix_ms());
            if !batch.commits.is_empty() {
                idle_from_slot = slot + 1;
            }
            let entry = LogEntry {
                seal: false,
                keeps_landmarks: slot == 0,
                first_needed_slot: batch.first_needed_slot,
                keepers: batch.keepers,
                commits: batch.commits.into_iter().map(Into::into).collect(),
            };
            if self.write(slot, entry.encode_to_vec().into()).await != Claim::Won {
                return;
            }
            // Counted from the first try, which may be the one that succeeded.
            self.lease.extend(began, self.timing.lease);
            if let Some(mirror) = &mut self.queue.lock().mirror {
                mirror.mark_stored(batch.last_ticket);
                self.mirrored.notify_one();
            }
            self.progress.mark_stored(batch.last_ticket);
            self.spent.send_if_modified(|spent| {
                let now = Spent { before_slot: batch.first_needed_slot, idle_from_slot };
                std::mem::replace(spent, now).before_slot != now.before_slot
            });
            self.metrics.append_seconds.observe(began.elapsed().as_secs_f64());
            self.metrics.backlog_entries.set((slot - batch.first_needed_slot) as i64);

            round_bytes += batch.weight_bytes;
            if round_bytes >= self.round_bytes
                || slot - round_slot >= SLOTS_PER_ROUND
                || round_began.elapsed() >= ROUND_INTERVAL
            {
                (round_slot, round_bytes, round_began) = (slot, 0, Instant::now());
                self.ask_for_installs();
            }

            let heartbeat = began + self.timing.renewal();
            while self.queue.lock().is_empty()
                && timeout_at(heartbeat, self.queued.notified()).await.is_ok()
            {}
            let _ = timeout(GATHERING_LIMIT, self.gather(&writers)).await;
        }
    }

    /// Lets the writers that are ready to run queue their commits too. An append costs a file
    /// whatever it holds.
    async fn gather(&self, writers: &Handle) {
        for _ in 0..GATHERING_TURNS {
            let before = self.queue.lock().last_ticket();
            let _ = writers.spawn(tokio::task::yield_now()).await;
            if self.queue.lock().last_ticket() == before {
                return;
            }
        }
    }

    /// Tries until the slot is decided. Giving up would leave its commits in doubt.
    async fn write(&self, slot: u64, entry: Bytes) -> Claim {
        let path = slot_path(self.node, slot);
        loop {
            match self.volume.create(&path, entry.clone()).await {
                Ok(claim) => {
                    self.problem.clear();
                    return claim;
                }
                Err(error) => self.problem.report(&error),
            }
            sleep(self.timing.retry()).await;
        }
    }
}
