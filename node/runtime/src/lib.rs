//! What every process of Atoll runs on: errors, clocks and leases, and its shares of memory.
//!
//! Internal to Atoll.

pub mod budget;
pub mod clock;
mod error;
pub mod lease;
mod metrics;
pub mod pool;
mod problem;

pub use error::Error;
pub use metrics::Metrics;
pub use problem::Problem;
