//! Decides when the commits that wait become an entry.
//!
//! An append costs a sync whatever it holds, so it stands back for the writers that are ready to
//! run. Sending half of them ahead would keep the node busy during a sync, but the second sync
//! takes as much CPU as that gains.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::yield_now;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::handle::Log;

/// How often an append stands back for other tasks, at most.
const MAX_TURNS: usize = 8;
/// After this long it does so no further, since those tasks may be busy with anything.
const PATIENCE: Duration = Duration::from_millis(2);

/// Resolves once the next entry should be appended. `writers` is the runtime that queues commits.
pub(super) async fn until_gathered(log: &Arc<Log>, writers: &Handle) {
    // As one of the writers' own tasks, it wakes the appender's thread only once.
    let gathering = AbortOnDropHandle::new(writers.spawn(gather(log.clone())));
    if gathering.await.is_err() {
        // Their runtime has shut down.
        pending().await
    }
}

async fn gather(log: Arc<Log>) {
    while !log.queue.lock().is_urgent {
        log.queued.notified().await;
    }
    let began = Instant::now();
    for _ in 0..MAX_TURNS {
        let before = log.queue.lock().last_ticket();
        yield_now().await;
        if log.queue.lock().last_ticket() == before || began.elapsed() >= PATIENCE {
            return;
        }
    }
}
