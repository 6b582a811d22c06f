//! Writes a log to the volume: group commit and heartbeats.
//!
//! On a local disk an append is quick, so there is one at a time, mostly to an
//! [annex](super::annex). Elsewhere an append takes a round trip, and several overlap. A commit then
//! waits for little more than its own append, and not also for the rest of the one before.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::log::Ticket;
use atoll_core::stored::LogEntry;
use atoll_placement::NodeId;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::lease::Timing;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use super::annex::OpenAnnex;
use super::collector::{Spent, keep_collecting};
use super::files::{annex_path, sealing_path, slot_path};
use super::gathering::until_gathered;
use super::handle::{Log, LogMetrics};
use super::queue::Batch;
use crate::Volume;
use crate::local_disk::LocalDisk;
use crate::volume::Claim;

/// How many appends overlap. More would shorten the wait little, and S3 charges for each.
const APPENDS_IN_FLIGHT: usize = 3;
/// The most that an annex holds, since a replay reads it whole.
const MAX_ANNEX_BYTES: usize = 4 << 20;
/// A round of flushes comes after so many slots. It takes the commits from before the last round, so
/// a replay reads at most twice as many.
const SLOTS_PER_ROUND: u64 = 1024;
/// It also comes this often, so that a quiet log is collected too.
const ROUND_INTERVAL: Duration = Duration::from_secs(5);

/// The task that writes a [`Log`].
pub struct Appender {
    /// What it writes.
    pub log: Arc<Log>,
    /// Only the log should use this volume's connections and its queue of calls.
    pub volume: Volume,
    /// Whose log it is.
    pub node: NodeId,
    /// The length of the lease that an append earns.
    pub timing: Timing,
    /// The size of the node's buffer, to which annexes are kept in proportion.
    pub buffer_bytes: usize,
    /// The runtime that queues the commits.
    pub writers: Handle,
    /// Where it reports.
    pub metrics: LogMetrics,
}

/// An entry on its way to the volume.
struct Sent {
    slot: u64,
    began: Instant,
    hash: u64,
    last_ticket: Ticket,
    first_needed_slot: u64,
    has_commits: bool,
}

/// What follows from the entries that are on the volume.
struct Stored {
    spent: watch::Sender<Spent>,
    /// The slot, the time and the last ticket of the last round of flushes.
    round: (u64, Instant, Ticket),
}

impl Appender {
    /// Writes and collects the log. Returns when someone has sealed it, or begun to.
    pub async fn run(&self) {
        let (spent, to_collect) = watch::channel(Spent::default());
        let stored = Stored { spent, round: (0, Instant::now(), Ticket::default()) };
        let append = async {
            match &self.volume.local_disk {
                Some(disk) => self.append_in_turn(&**disk, stored).await,
                None => self.append_overlapping(stored).await,
            }
        };
        tokio::select! {
            () = append => {}
            () = keep_collecting(&self.volume, self.node, to_collect) => {}
        }
    }

    /// Appends are spread evenly over a round trip, and count in the order of their slots.
    async fn append_overlapping(&self, mut stored: Stored) {
        let mut in_flight = FuturesOrdered::new();
        let (mut slot, mut previous_hash) = (0, None);
        let (mut last_began, mut round_trip) = (None, Duration::ZERO);
        loop {
            let (count, began_before) = (in_flight.len(), last_began);
            let is_due = async move {
                if let Some(began) = began_before.filter(|_| count > 0) {
                    sleep_until(began + round_trip / APPENDS_IN_FLIGHT as u32).await;
                }
                self.until_due(began_before).await;
            };
            tokio::select! {
                biased;
                Some((sent, claim)) = in_flight.next() => {
                    let Sent { began, .. } = sent;
                    if claim != Claim::Won {
                        return;
                    }
                    round_trip = (round_trip * 7 + began.elapsed().min(self.timing.renewal())) / 8;
                    self.acknowledge(sent, &mut stored);
                }
                () = is_due, if count < APPENDS_IN_FLIGHT => {
                    let (began, mut batch) = (Instant::now(), self.take(slot));
                    // A sealer tries the slots that were in flight, so none of those may be collected.
                    batch.first_needed_slot = batch.first_needed_slot.min(slot - count as u64);
                    let head = LogEntry { slots_in_flight: count as u32, previous_hash, ..Default::default() };
                    let (sent, entry) = encode(head, &batch, slot, began);
                    (previous_hash, last_began) = (Some(sent.hash), Some(began));
                    in_flight.push_back(async move { (sent, self.fill(slot, entry).await) });
                    slot += 1;
                }
            }
        }
    }

    /// An annex is opened only while commits follow each other closely, and is used for no longer
    /// than a heartbeat's interval. So the log is collected as promptly as one without annexes.
    async fn append_in_turn(&self, disk: &dyn LocalDisk, mut stored: Stored) {
        let (renewal, max_bytes) =
            (self.timing.renewal(), MAX_ANNEX_BYTES.min(self.buffer_bytes / 8));
        let (mut next_slot, mut previous_hash, mut annex) = (0, None, None::<OpenAnnex>);
        let (mut last_began, mut busy_until, mut wary_until) =
            (None, Instant::now(), Instant::now());
        loop {
            self.until_due(last_began).await;
            let began = *last_began.insert(Instant::now());
            annex.take_if(|annex| annex.bytes >= max_bytes || began - annex.opened >= renewal);
            let batch = self.take(next_slot - u64::from(annex.is_some()));
            let is_busy = !batch.commits.is_empty()
                && began < std::mem::replace(&mut busy_until, began + renewal);

            if let Some(open) = &mut annex {
                let head = LogEntry { previous_hash, ..Default::default() };
                let (sent, entry) = encode(head, &batch, next_slot - 1, began);
                match open.append(entry).await {
                    Some(true) => return,
                    Some(false) => {
                        previous_hash = Some(sent.hash);
                        self.acknowledge(sent, &mut stored);
                        continue;
                    }
                    // The next slot repeats the commits. A replay skips those that it has seen.
                    None => (annex, wary_until) = (None, began + self.timing.lease),
                }
            }
            if is_busy && began >= wary_until {
                let (path, sealing) = (annex_path(self.node, next_slot), sealing_path(self.node));
                annex = OpenAnnex::create(disk, path, &sealing, self.timing.heartbeat()).await;
                if annex.is_none() {
                    wary_until = began + self.timing.lease;
                }
            }
            let head = LogEntry { has_annex: annex.is_some(), previous_hash, ..Default::default() };
            let (sent, entry) = encode(head, &batch, next_slot, began);
            if self.fill(next_slot, entry).await != Claim::Won {
                return;
            }
            (previous_hash, next_slot) = (Some(sent.hash), next_slot + 1);
            self.acknowledge(sent, &mut stored);
        }
    }

    /// Tries until the slot is decided. Giving up would leave its commits in doubt.
    async fn fill(&self, slot: u64, entry: Bytes) -> Claim {
        let path = slot_path(self.node, slot);
        loop {
            match self.volume.create(&path, entry.clone()).await {
                Ok(claim) => return claim,
                Err(error) => self.log.problem.report(&error),
            }
            sleep(self.timing.retry()).await;
        }
    }

    fn take(&self, slot: u64) -> Batch {
        self.log.queue.lock().take(slot, unix_ms())
    }

    /// Resolves when an entry has been gathered or a heartbeat is due, which it is at once in a new
    /// log.
    async fn until_due(&self, last_began: Option<Instant>) {
        if let Some(began) = last_began {
            let gathered = until_gathered(&self.log, &self.writers);
            let _ = timeout_at(began + self.timing.renewal(), gathered).await;
        }
    }

    /// Call it once an entry and all before it are on the volume.
    fn acknowledge(&self, sent: Sent, stored: &mut Stored) {
        let Sent { slot, began, last_ticket, first_needed_slot, has_commits, .. } = sent;
        self.log.problem.clear();
        // Counted from the first try, which may be the one that succeeded.
        self.log.lease.extend(began, self.timing.lease);
        self.log.mark_stored(last_ticket);
        stored.spent.send_if_modified(|spent| {
            if has_commits {
                spent.idle_from_slot = slot + 1;
            }
            std::mem::replace(&mut spent.before_slot, first_needed_slot) != first_needed_slot
        });
        self.metrics.append_seconds.observe(began.elapsed().as_secs_f64());
        self.metrics.backlog_entries.set((slot - first_needed_slot) as i64);

        let (round_slot, round_began, older) = stored.round;
        if slot - round_slot >= SLOTS_PER_ROUND || round_began.elapsed() >= ROUND_INTERVAL {
            stored.round = (slot, Instant::now(), last_ticket);
            self.log.flush_rounds.send_replace(older);
        }
    }
}

#[cfg(test)]
impl Appender {
    pub(crate) fn for_test(log: Arc<Log>, volume: Volume, node: NodeId, lease: Duration) -> Self {
        let (timing, writers, metrics) =
            (Timing { lease }, Handle::current(), LogMetrics::default());
        Self { log, volume, node, timing, buffer_bytes: 1 << 20, writers, metrics }
    }
}

/// Completes an entry whose `head` says how it follows the one before.
fn encode(head: LogEntry, batch: &Batch, slot: u64, began: Instant) -> (Sent, Bytes) {
    let Batch { commits, first_needed_slot, last_ticket, keepers } = batch;
    let (first_needed_slot, last_ticket, keepers) =
        (*first_needed_slot, *last_ticket, keepers.clone());
    let head = LogEntry { keeps_landmarks: slot == 0, first_needed_slot, keepers, ..head };
    let entry = [&head.encode_to_vec()[..], commits].concat();
    let (hash, has_commits) = (xxh3_64(&entry), !commits.is_empty());
    (Sent { slot, began, hash, last_ticket, first_needed_slot, has_commits }, entry.into())
}
