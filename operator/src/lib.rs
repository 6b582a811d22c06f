//! Turns resources into running processes: observe, decide, apply.
//!
//! Internal to Atoll. [`decide`] is a pure function that knows no back end. [`local`] observes and
//! applies with processes on this machine, and is what `atoll up` runs.

pub mod decide;
pub mod local;
pub mod manifest;
pub mod resolve;
