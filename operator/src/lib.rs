//! Turns resources into running processes: observe, decide, apply.
//!
//! Internal to Atoll. [`decide`] and [`sizing`] are pure, and know no back end. Two back ends observe
//! and apply: [`kubernetes`] with Pods, for `atoll operator`, and [`local`] with processes on this
//! machine, for `atoll up`.

pub mod decide;
pub mod kubernetes;
mod last_words;
pub mod local;
pub mod manifest;
mod peers;
pub mod resolve;
pub mod sizing;
