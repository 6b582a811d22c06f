//! Where an object belongs: addresses, the ownership table, and the migration planner.
//!
//! Internal to Atoll. Nothing here does I/O or reads a clock.

mod address;
mod balance;
mod bucket;
mod escape;
mod ids;
mod listing;
mod load;
mod name;
mod planner;
mod reason;
mod table;

pub use address::{
    Address, AddressRange, BadAddressText, KeyTooLong, MAX_KEY_BYTES, Place, directory_of,
};
pub use balance::{Live, Stance};
pub use bucket::{Bucket, Change, Condition, Piece, Tenancy};
pub use escape::{Escape, Escaped};
pub use ids::{BucketId, CoordinatorId, Epoch, NodeId, VolumeId};
pub use listing::Listing;
pub use load::{Load, Loads};
pub use name::{Name, Role, as_directory, contents_of, legs_of, parent_of, path_of, resolve};
pub use planner::{
    Access, Machine, Move, Planner, Transfer, Tuning, USE_WINDOW, Use, memory_danger_bytes,
};
pub use reason::MoveReason;
pub use table::{Contact, Coordinator, INITIAL_BUCKETS, Loss, Member, SealedLog, Table};
