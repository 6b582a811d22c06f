//! How a driver writes its decisions, one entry at a time, and finds the files that are spent.

use atoll_core::stored::Decisions;
use atoll_placement::NodeId;
use atoll_runtime::Problem;
use atoll_runtime::lease::Timing;
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;
use tokio::time::{Instant, sleep};

use super::files::{Slot, WINDOW_SLOTS};
use crate::log::annex::OpenAnnex;
use crate::volume::Claim;
use crate::{StorageError, Volume};

/// The most that an annex holds, since an owner reads it whole.
const MAX_ANNEX_BYTES: usize = 256 << 10;

/// The log of decisions of one start of a node.
pub struct DecisionLog {
    volume: Volume,
    timing: Timing,
    next: Slot,
    /// The slot after the last void that it has met.
    first_unvoided: u64,
    /// That of the slot before `next`.
    annex: Option<OpenAnnex>,
    /// Until then it counts as busy, and a new slot gets an annex.
    busy_until: Instant,
    /// The slots and annexes that it may have written, each with its slot's number.
    written: Vec<(u64, Path)>,
    problem: Problem,
}

impl DecisionLog {
    /// It writes nothing before its first decision.
    pub fn new(volume: Volume, node: NodeId, timing: Timing) -> Self {
        let (next, busy_until, written, problem) =
            (Slot(node, 0), Instant::now(), Vec::new(), Problem::default());
        Self { volume, timing, next, first_unvoided: 0, annex: None, busy_until, written, problem }
    }

    /// The first slot of a ballot that begins now.
    pub fn first_slot(&self) -> u64 {
        self.next.1 - u64::from(self.annex.is_some())
    }

    /// Whether the next entry may commit a ballot with this first slot.
    pub fn takes(&self, first_slot: u64) -> bool {
        first_slot >= self.first_unvoided && self.next.1 < first_slot + WINDOW_SLOTS
    }

    /// Commits the ballots with these numbers, or none of them, and returns which. It keeps trying
    /// until it knows.
    pub async fn commit(&mut self, commits: Vec<u64>) -> bool {
        let (began, renewal) = (Instant::now(), self.timing.renewal());
        let mut is_busy = began < std::mem::replace(&mut self.busy_until, began + renewal);
        let mut entry = Decisions { commits, ..Decisions::default() };
        self.annex
            .take_if(|own| own.bytes >= MAX_ANNEX_BYTES || began - own.opened >= self.timing.lease);
        // Set if the entry may or may not be in the annex of this slot.
        let mut in_doubt = None;
        if let Some(annex) = &mut self.annex {
            if annex.append(entry.encode_to_vec().into()).await == Some(false) {
                return true;
            }
            (in_doubt, self.annex, is_busy) =
                (Some(Slot(self.next.0, self.next.1 - 1)), None, false);
        }

        let slot = self.next;
        if let Some(disk) = self.volume.local_disk.as_deref().filter(|_| is_busy) {
            let (path, signal) = (slot.annex_path(), slot.next().path());
            self.annex = OpenAnnex::create(disk, path, &signal, self.timing.heartbeat()).await;
            self.written.push((slot.1, slot.annex_path()));
        }
        entry.has_annex = self.annex.is_some();
        let (path, content) = (slot.path(), Bytes::from(entry.encode_to_vec()));
        let claim = self.insist(|| self.volume.create(&path, content.clone())).await;
        self.next = slot.next();
        if claim == Claim::Won {
            self.written.push((slot.1, path));
            return true;
        }
        (self.first_unvoided, self.annex) = (self.next.1, None);
        let Some(before) = in_doubt else { return false };
        let found = self.insist(|| before.read_annex(&self.volume, true)).await;
        entry.commits.first().is_some_and(|number| found.contains(number))
    }

    /// Stops using its annex, so that that can be deleted. Unless `at_once`, it does so only if no
    /// decision has come for a while.
    pub fn rest(&mut self, at_once: bool) {
        self.annex.take_if(|_| at_once || Instant::now() >= self.busy_until);
    }

    /// The files that no owner will read, for the caller to delete. `needed` has the first slots of the
    /// ballots that owners may still ask about, in rising order.
    pub fn take_spent(&mut self, needed: &[u64]) -> Vec<Path> {
        let first_slot = self.first_slot();
        let is_needed = |slot: u64| {
            let last_before = needed[..needed.partition_point(|first| *first <= slot)].last();
            slot >= first_slot || last_before.is_some_and(|first| slot <= first + WINDOW_SLOTS)
        };
        self.written.extract_if(.., |(slot, _)| !is_needed(*slot)).map(|(_, path)| path).collect()
    }

    async fn insist<T, F>(&self, call: impl Fn() -> F) -> T
    where
        F: Future<Output = Result<T, StorageError>>,
    {
        loop {
            match call().await {
                Ok(result) => {
                    self.problem.clear();
                    return result;
                }
                Err(error) => self.problem.report(&error),
            }
            sleep(self.timing.retry()).await;
        }
    }
}
