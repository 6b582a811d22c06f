//! A node's wish to own nothing, and what it has handed over since.

use atoll_api::internal::Drain;
use atoll_placement::MoveReason;
use parking_lot::Mutex;

/// A drain lasts for one start of a node. Heartbeats carry it to the coordinators, who plan the
/// moves.
#[derive(Default)]
pub(crate) struct Draining(Mutex<Option<Drain>>);

impl Draining {
    /// Begins a drain, gives one a new reason, or ends it. A node that is stopping stays so.
    pub(crate) fn set(&self, reason: Option<MoveReason>) {
        let mut drain = self.0.lock();
        let before = drain.as_ref().map(Drain::move_reason);
        if before == reason || before == Some(MoveReason::Stop) {
            return;
        }
        tracing::info!(reason = reason.map_or("none", MoveReason::label), "the drain has changed");
        *drain = reason.map(|reason| Drain {
            reason: atoll_core::stored::MoveReason::from(reason).into(),
            ..drain.take().unwrap_or_default()
        });
    }

    pub(crate) fn reason(&self) -> Option<MoveReason> {
        self.0.lock().as_ref().map(Drain::move_reason)
    }

    pub(crate) fn progress(&self) -> Option<Drain> {
        self.0.lock().clone()
    }

    /// Counts a bucket of `bytes` that goes to the node named `target`.
    pub(crate) fn count(&self, target: &str, bytes: u64) {
        if let Some(drain) = &mut *self.0.lock() {
            drain.buckets += 1;
            drain.bytes += bytes;
            if let Err(index) = drain.targets.binary_search_by(|known| known.as_str().cmp(target)) {
                drain.targets.insert(index, target.to_owned());
            }
        }
    }
}
