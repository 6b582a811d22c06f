//! Redis commands that take effect at one instant.

mod forwarded;
mod job;
mod model;
pub(crate) mod run;
mod workspace;

pub use self::forwarded::{Forwarded, Withdraw};
pub use self::job::BatchJob;
pub use self::model::{Batch, Key, Terms, Trial, is_over_store, is_purge};
pub use self::run::MAX_BATCH_BYTES;
pub use self::workspace::{Moment, Slot, Workspace, oversized};
