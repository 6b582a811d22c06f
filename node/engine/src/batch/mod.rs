//! Redis commands that take effect at one instant.

mod job;
mod model;
mod workspace;

pub use self::job::{BatchJob, MAX_BATCH_BYTES};
pub use self::model::{Batch, Key, Terms, Trial, is_flush, is_over_store};
pub use self::workspace::{Moment, Slot, Workspace, oversized};
