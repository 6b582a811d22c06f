//! Where an object belongs: addresses, the ownership table, and how buckets spread over nodes.
//!
//! Internal to Atoll. Nothing here does I/O or reads a clock.

mod address;
mod balance;
mod ids;
mod listing;
mod reason;
mod table;

pub use address::{Address, AddressRange, KeyTooLong, MAX_KEY_BYTES, directory_of};
pub use balance::Live;
pub use ids::{BucketId, CoordinatorId, Epoch, NodeId, VolumeId};
pub use listing::Listing;
pub use reason::MoveReason;
pub use table::{Bucket, Contact, Coordinator, INITIAL_BUCKETS, Member, SealedLog, Table};
