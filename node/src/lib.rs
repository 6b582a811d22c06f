//! Atoll's kinds of process: the [`Node`], the [`RemoteNode`] and the [`Coordinator`].
//!
//! Internal to Atoll. `docs/architecture.md` has the map of these modules and their invariants.

mod access;
pub mod backup;
mod budget;
mod cache;
mod clock;
mod coordinator;
mod cores;
mod departure;
mod drain;
mod error;
mod grpc;
mod keeping;
mod lease;
mod lease_thread;
mod membership;
mod metrics;
mod node;
mod objects;
mod pool;
pub mod probes;
mod problem;
mod redis;
mod remote;
pub mod replay;
mod router;
pub mod sabotage;
mod storage;
mod usage;

pub use access::{CredentialFolders, Credentials, CredentialsError, Inbound, check_user, listen};
pub use atoll_placement::{Access, Contact};
pub use budget::{Budget, BudgetError};
pub use coordinator::Coordinator;
pub use metrics::Metrics;
pub use node::{Node, NodeConfig, Stopped};
pub use prometheus::{IntCounter, IntGauge, Registry};
pub use redis::RedisListener;
pub use remote::{RemoteConfig, RemoteNode};
pub use storage::{S3Location, StorageError, Volume, VolumeLocation};
