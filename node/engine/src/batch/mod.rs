//! Redis commands that take effect at one instant.

mod job;
mod model;
mod workspace;

pub use self::job::{BatchJob, MAX_BATCH_BYTES};
pub use self::model::{Batch, Key, Terms, Trial, is_over_store, is_purge};
pub use self::workspace::{Moment, Slot, Workspace, oversized};
