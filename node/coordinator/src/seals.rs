//! The seals that a leader is writing. Each is a task, so that a slow one holds up nothing else.

use std::collections::BTreeMap;

use atoll_placement::{Member, NodeId, SealedLog, Table};
use atoll_runtime::lease::Timing;
use atoll_store::{StorageError, Volume, log};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// How the last try has ended, if one has.
type Outcome = Option<Result<SealedLog, StorageError>>;

struct Seal {
    outcome: watch::Receiver<Outcome>,
    _task: AbortOnDropHandle<()>,
}

pub(crate) struct Seals {
    volume: Volume,
    timing: Timing,
    begun: Mutex<BTreeMap<NodeId, Seal>>,
}

impl Seals {
    pub(crate) fn new(volume: Volume, timing: Timing) -> Self {
        Self { volume, timing, begun: Mutex::default() }
    }

    /// Begins to seal the logs of `failed`, and gives those a moment, so that nodes that fail
    /// together leave in one table. A seal goes on even if its node is heard again, since its first
    /// steps already stop the node.
    pub(crate) async fn begin(&self, failed: &[Member]) {
        let mut new = Vec::new();
        for member in failed {
            self.begun.lock().entry(member.id).or_insert_with(|| {
                let (tell, outcome) = watch::channel(None);
                let task = keep_sealing(self.volume.clone(), member.clone(), self.timing, tell);
                new.push(outcome.clone());
                Seal { outcome, _task: AbortOnDropHandle::new(tokio::spawn(task)) }
            });
        }
        let tried = join_all(new.iter_mut().map(|outcome| outcome.changed()));
        let _ = timeout(self.timing.lease / 2, tried).await;
    }

    /// The logs of members that are sealed, and why another is not yet.
    pub(crate) fn outcomes(&self, table: &Table) -> (Vec<SealedLog>, Result<(), StorageError>) {
        let mut begun = self.begun.lock();
        begun.retain(|node, _| table.member(*node).is_some());
        let outcomes = || begun.values().filter_map(|seal| seal.outcome.borrow().clone());
        (outcomes().flatten().collect(), outcomes().try_for_each(|outcome| outcome.map(drop)))
    }

    /// Leaves it to the next leader to judge who has failed.
    pub(crate) fn abandon(&self) {
        self.begun.lock().clear();
    }
}

async fn keep_sealing(
    volume: Volume,
    member: Member,
    timing: Timing,
    tell: watch::Sender<Outcome>,
) {
    loop {
        let sealed = |seal_slot| SealedLog { node: member.id, seal_slot, lease: member.lease };
        let outcome = log::seal(&volume, member.id).await.map(sealed);
        let is_done = outcome.is_ok();
        tell.send_replace(Some(outcome));
        if is_done {
            return;
        }
        sleep(timing.retry()).await;
    }
}
