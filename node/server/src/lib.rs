//! The ports of every process: who may connect, the gRPC server, and the probes.
//!
//! Internal to Atoll.

pub mod access;
mod control;
mod grpc;
mod guard;
pub mod probes;
mod session;

pub use control::Control;
pub use grpc::{Inspected, Shutdown, Stopped, serve};
pub use session::Session;
