//! The thread that keeps a node's lease: it appends to the log, and reports to the coordinators.
//!
//! It shares no task, connection or queue with requests, so none of those can delay a renewal.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, RuntimeFlavor};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

/// Runs `work` on a thread of its own, until it ends or the future that this returns is dropped.
///
/// A runtime with one thread is a simulation, which has its own clock. There it is a task.
pub(crate) fn spawn(
    work: impl Future<Output = ()> + Send + 'static,
) -> io::Result<impl Future<Output = ()>> {
    let (mut running, ended) = oneshot::channel::<()>();
    let run = async move {
        tokio::select! {
            () = work => {}
            () = running.closed() => {}
        }
    };
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        tokio::spawn(run);
    } else {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("lease".into()).spawn(move || runtime.block_on(run))?;
    }
    Ok(async { _ = ended.await })
}

/// Shows the lease's thread that the threads which serve requests still run. Without it, a node
/// that is wedged would keep its buckets for ever.
#[derive(Clone)]
pub(crate) struct Pulse(Arc<Mutex<Instant>>);

impl Default for Pulse {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }
}

impl Pulse {
    /// Never returns.
    pub(crate) async fn keep_beating(&self, interval: Duration) {
        loop {
            *self.0.lock() = Instant::now();
            sleep(interval).await;
        }
    }

    pub(crate) fn silence(&self) -> Duration {
        self.0.lock().elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn its_timers_fire_while_every_worker_is_blocked() {
        let (fired, has_fired) = std::sync::mpsc::channel();
        let (blocking, is_blocking) = oneshot::channel();
        let work = async move {
            is_blocking.await.unwrap();
            sleep(Duration::from_millis(1)).await;
            fired.send(()).unwrap();
        };
        let _thread = spawn(work).unwrap();
        let block = tokio::spawn(async move {
            blocking.send(()).unwrap();
            has_fired.recv_timeout(Duration::from_secs(60))
        });
        block.await.unwrap().unwrap();
    }
}
