//! Everything that touches the volume. `docs/storage.md` gives the layout and the formats.

pub(crate) mod blobs;
pub(crate) mod bucket;
pub(crate) mod decisions;
mod envelope;
mod error;
mod location;
pub(crate) mod log;
pub(crate) mod pins;
pub(crate) mod rows;
pub(crate) mod tables;
pub(crate) mod volume;

pub use error::StorageError;
pub use location::{S3Location, VolumeLocation};
pub use volume::Volume;
