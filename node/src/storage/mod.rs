//! Everything that touches the volume. `docs/storage.md` gives the layout and the formats.

pub(crate) mod blobs;
pub(crate) mod bucket;
pub(crate) mod decisions;
mod envelope;
mod error;
mod folder;
mod location;
pub(crate) mod log;
pub(crate) mod numbered;
pub(crate) mod pins;
pub(crate) mod policy;
mod probe;
pub(crate) mod rows;
mod s3;
pub(crate) mod space;
pub(crate) mod tables;
pub(crate) mod volume;
pub(crate) mod writers;

pub use error::StorageError;
pub use location::VolumeLocation;
pub use s3::S3Location;
pub use volume::Volume;
