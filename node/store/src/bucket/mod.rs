//! The rows of one bucket on the volume, which are a SlateDB.
//!
//! A bucket's commits are numbered, and SlateDB's sequence number is that of the last one flushed.
//! So a replay knows what to skip, and versions go on rising under a new owner.

mod block_cache;
mod chains;
mod checked_store;
mod collection;
mod compaction;
mod database;
mod expiry;
mod lanes;
mod lineage;
mod loader;
mod merges;
mod no_wal;
mod packs;
mod read_ahead;
mod reading;
mod recovery;
mod slate;
mod steady_clock;
mod store;
mod turn;
mod unresolved;
mod upkeep;
mod waste;

pub(crate) use self::checked_store::is_wrapped;
pub use self::database::Databases;
pub use self::lineage::collect_retired;
pub(crate) use self::loader::Loader;
pub use self::packs::Layout;
pub(crate) use self::reading::DataFile;
pub use self::reading::StoredBucket;
pub use self::store::{BucketStore, Checkpoint, Scanned};

#[cfg(test)]
mod tests;
