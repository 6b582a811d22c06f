//! A node's memory load, and the levels that it is judged by.

use std::time::Duration;

use super::Cache;

/// A page that has not been used for one to two of these counts as free memory.
const ACTIVE_WINDOW: Duration = Duration::from_secs(60);
/// The levels, in percent of what the cache can keep.
const DANGER_PERCENT: usize = 90;
const SAFE_PERCENT: usize = 70;

pub(crate) struct MemoryLoad {
    pub(crate) bytes: usize,
    pub(crate) danger_bytes: usize,
    pub(crate) safe_bytes: usize,
}

impl Cache {
    pub(crate) fn load(&self) -> MemoryLoad {
        let holder = self.local.holder.lock();
        let percent = holder.target_bytes().saturating_sub(holder.directory_bytes()) / 100;
        MemoryLoad {
            bytes: holder.active_bytes(),
            danger_bytes: percent * DANGER_PERCENT,
            safe_bytes: percent * SAFE_PERCENT,
        }
    }

    /// Never returns.
    pub(super) async fn keep_measuring_load(&self) {
        loop {
            tokio::time::sleep(ACTIVE_WINDOW).await;
            self.local.holder.lock().begin_window();
        }
    }
}
