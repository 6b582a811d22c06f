//! A write to one key: what it asks for, how it is decided, and how it runs as a job.

mod decision;
mod job;
mod model;

pub use self::decision::decide;
pub use self::model::{Action, Before, Outcome, Write, is_link, max_weight_bytes};

#[cfg(test)]
mod tests;
