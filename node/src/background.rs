//! The threads that flush and compact buckets.
//!
//! A flush or a merge can compute for a tenth of a second without yielding. On a thread that also
//! serves requests, those would wait for it.

use std::io;

use rustix::process::{getpriority_process, setpriority_process};
use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

/// Each call to a folder volume takes a thread while it lasts, and each thread takes memory.
const MAX_BLOCKING_THREADS: usize = 16;

/// On a core that they share with requests, these threads then get a quarter of the time, and all the
/// time in which requests wait for the log. A smaller share would let flushes fall behind.
const NICENESS: i32 = 5;

/// Its threads end when it is dropped.
pub(crate) struct Background(Option<Runtime>);

impl Background {
    /// A runtime with one thread is a simulation, which has its own clock. There it starts no
    /// thread.
    pub(crate) fn start(threads: usize) -> io::Result<Self> {
        if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
            return Ok(Self(None));
        }
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(threads).max_blocking_threads(MAX_BLOCKING_THREADS);
        // Elsewhere the call would lower the priority of the whole process.
        if cfg!(target_os = "linux") {
            // A new thread inherits the priority of the one that has started it.
            let niceness = getpriority_process(None)? + NICENESS;
            builder.on_thread_start(move || _ = setpriority_process(None, niceness));
        }
        Ok(Self(Some(builder.thread_name("background").enable_all().build()?)))
    }

    pub(crate) fn handle(&self) -> Handle {
        self.0.as_ref().map_or_else(Handle::current, |runtime| runtime.handle().clone())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
