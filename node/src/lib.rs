//! The processes that serve clients: the [`Node`], and the [`RemoteNode`] of a remote group.
//!
//! Internal to Atoll. `docs/architecture.md` has the map of these modules and their invariants.

mod background;
mod cache;
mod clock;
mod commit;
mod cores;
mod departure;
mod drain;
mod grpc;
mod intake;
mod keepers;
mod lease_thread;
mod membership;
mod metrics;
mod node;
mod objects;
mod owner;
mod record;
mod redis;
mod remote;
mod remote_node;
pub mod replay;
mod router;
mod services;
mod transport;
mod usage;

pub use self::node::{Node, NodeConfig};
pub use self::redis::RedisListener;
pub use self::remote::RemoteConfig;
pub use self::remote_node::RemoteNode;
