//! Everything that touches the volume. `docs/storage.md` gives the layout and the formats.
//!
//! Internal to Atoll.

pub mod backup;
pub mod blobs;
pub mod bucket;
pub mod decisions;
mod envelope;
mod error;
mod folder;
mod layout;
pub mod local_disk;
mod location;
pub mod log;
mod numbered;
pub mod pins;
pub mod policy;
mod probe;
mod s3;
pub mod space;
pub mod tables;
mod volume;
pub mod writers;

pub use error::StorageError;
pub use volume::Volume;
