//! What `atoll backup`, `atoll restore` and `atoll check` do. `docs/storage.md` gives the format.
//!
//! A backup is read through the nodes, so it needs no access to the volume. The other two work on
//! the files, and need no node.

mod check;
mod error;
mod files;
mod restore;
mod summary;
mod take;
mod target;

pub use self::check::{Findings, check};
pub use self::error::BackupError;
pub use self::restore::restore;
pub use self::summary::Summary;
pub use self::take::{CONNECTIONS, Source, take};
