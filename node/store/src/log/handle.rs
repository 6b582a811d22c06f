//! The log as those who commit see it: they queue commits, and wait until those are durable.

use std::sync::Arc;

use atoll_core::log::{Durable, Progress, Ticket};
use atoll_runtime::Problem;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::lease::{Lease, Timing};
use parking_lot::Mutex;
use prometheus::{Histogram, IntGauge};
use tokio::sync::{Notify, watch};

use super::mirror::{Keepers, Mirror, Unkept};
use super::queue::Queue;
use crate::policy::Policy;

/// What a log reports of itself.
#[derive(Clone)]
pub struct LogMetrics {
    /// The time until an entry is on the volume.
    pub append_seconds: Histogram,
    /// How many slots a successor would replay.
    pub backlog_entries: IntGauge,
}

#[cfg(test)]
impl Default for LogMetrics {
    fn default() -> Self {
        let append_seconds = Histogram::with_opts(prometheus::histogram_opts!("a", "a")).unwrap();
        Self { append_seconds, backlog_entries: IntGauge::new("b", "b").unwrap() }
    }
}

/// The log of one start of a node. An [`Appender`](super::Appender) writes what is queued here.
#[derive(Default)]
pub struct Log {
    pub(super) queue: Mutex<Queue>,
    pub(super) queued: Notify,
    /// Signals that the keepers may have more to get.
    mirrored: Notify,
    progress: watch::Sender<Progress>,
    pub(super) flush_rounds: watch::Sender<Ticket>,
    /// What its appends have earned.
    pub lease: Arc<Lease>,
    /// Why appends fail, if they do.
    pub problem: Problem,
}

/// While it lasts, no further commit becomes durable. Appends go on, and so does the lease.
pub struct Pause<'a>(&'a Log);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.progress.send_modify(Progress::resume);
    }
}

impl Log {
    /// The policy for appends, which gets three tries out within half a lease.
    pub fn policy(timing: Timing) -> Policy {
        Policy { patience: timing.heartbeat(), persistence: timing.lease / 2 }
    }

    /// Queues encoded commits. They become durable together and after all earlier ones, unless the
    /// log is sealed first. The buffer's memory bounds the queue, since it has the same commits.
    pub fn append(&self, commits: &[u8]) -> Ticket {
        self.push(commits, true)
    }

    /// The same for commits that may wait for the next append, or for [`Self::hurry`].
    pub fn append_later(&self, commits: &[u8]) -> Ticket {
        self.push(commits, false)
    }

    /// Has all that is queued appended now.
    pub fn hurry(&self) {
        let mut queue = self.queue.lock();
        if !queue.is_empty() && !std::mem::replace(&mut queue.is_urgent, true) {
            self.queued.notify_one();
        }
    }

    fn push(&self, commits: &[u8], is_urgent: bool) -> Ticket {
        let mut queue = self.queue.lock();
        let (wakes, has_keepers) = (is_urgent && !queue.is_urgent, queue.mirror.is_some());
        let ticket = queue.push(commits);
        queue.is_urgent |= is_urgent;
        drop(queue);
        if wakes {
            self.queued.notify_one();
        }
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
        self.append(&[])
    }

    /// Resolves once the commits up to a ticket may be acknowledged.
    pub async fn until_durable(&self, ticket: Ticket) {
        self.until(|progress| progress.durable().covers(ticket)).await;
    }

    /// The same for what must be on the volume, whatever its `durability`.
    pub async fn until_stored(&self, ticket: Ticket) {
        self.until(|progress| progress.stored() >= ticket && progress.durable().covers(ticket))
            .await;
    }

    async fn until(&self, has_come: impl FnMut(&Progress) -> bool) {
        // The sender is `self`'s, so the channel cannot close.
        let _ = self.progress.subscribe().wait_for(has_come).await;
    }

    /// Keeps further commits from becoming durable, until the result is dropped.
    pub fn pause(&self) -> Pause<'_> {
        self.progress.send_modify(Progress::pause);
        Pause(self)
    }

    /// The commits that may be acknowledged now.
    pub fn durable(&self) -> Durable {
        self.progress.borrow().durable()
    }

    /// The last ticket whose commits are on the volume.
    pub fn stored(&self) -> Ticket {
        self.progress.borrow().stored()
    }

    pub(super) fn mark_stored(&self, ticket: Ticket) {
        if let Some(mirror) = &mut self.queue.lock().mirror {
            mirror.mark_stored(ticket);
            self.mirrored.notify_one();
        }
        self.progress.send_modify(|progress| progress.mark_stored(ticket));
    }

    /// Whether its entries name keepers.
    pub fn has_keepers(&self) -> bool {
        self.queue.lock().mirror.is_some()
    }

    /// Has the entries name other keepers, or none, and resolves once one of those is on the volume.
    /// Nothing may be marked as kept meanwhile.
    pub async fn name_keepers(&self, keepers: Option<Keepers>) {
        // Until then a successor must look at the old ones.
        let last = self.queue.lock().last_ticket();
        self.until(|progress| progress.stored() >= last).await;
        self.queue.lock().mirror = keepers.map(|keepers| Mirror::new(keepers, unix_ms()));
        let first = self.barrier();
        self.until(|progress| progress.stored() >= first).await;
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
            self.progress.send_modify(|progress| progress.mark_kept(ticket));
        }
    }

    /// Changes whenever the buckets should flush that have commits up to the ticket which it holds.
    pub fn flush_rounds(&self) -> watch::Receiver<Ticket> {
        self.flush_rounds.subscribe()
    }

    /// Asks all buckets to flush now, so that the log can be collected.
    pub fn ask_for_flushes(&self) {
        let last = self.queue.lock().last_ticket();
        self.flush_rounds.send_replace(last);
    }

    /// Says that all commits before `oldest`, or all so far, are flushed and need the log no longer.
    pub fn keep_from(&self, oldest: Option<Ticket>) {
        self.queue.lock().keep_from(oldest);
    }
}
