//! Atoll's data model: the rows of a bucket, and the messages that rest on the volume.
//!
//! Internal to Atoll. Nothing here does I/O or reads a clock.

mod ballot;
pub mod blobs;
mod convert;
pub mod limits;
pub mod log;
mod malformed;
pub mod packed;
mod rejection;
mod row_list;
pub mod rows;
pub mod sabotage;
mod sampling;
mod search;
mod sorted_rows;

/// The messages of `stored.proto`, which also describes them.
#[allow(missing_docs)]
pub mod stored {
    include!(concat!(env!("OUT_DIR"), "/atoll.stored.v1.rs"));
}

pub use ballot::{Ballot, PROPOSED_VERSION};
pub use malformed::Malformed;
pub use rejection::Rejection;
pub use row_list::{RowList, RowRef};
pub use sampling::is_sampled;
pub use search::MAX_COMPARED_BYTES;
pub use sorted_rows::{Position, SortedRows};
