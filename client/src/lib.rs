//! The Rust client of Atoll, a durable object store whose nodes pool their memory.
//!
//! A [`Client`] sends each request to the key's owner where it can reach it, and retries through
//! failover. A write takes effect once, however often it is retried.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! # async fn example() -> Result<(), atoll_client::Error> {
//! let client = atoll_client::Client::connect("127.0.0.1:7400").await?;
//!
//! let version = client.put("users/ada", "Ada").attribute("role", "admin").await?;
//! client.put("users/ada", "Ada L.").if_version(version).ttl(Duration::from_secs(60)).await?;
//!
//! if let Some(object) = client.get("users/ada").await? {
//!     println!("{:?} at version {}", object.value, object.info.version);
//! }
//!
//! // Moves an object, at one instant.
//! client.transact(|transaction| async move {
//!     if let Some(object) = transaction.get("users/ada").await? {
//!         transaction.put("admins/ada", object.value);
//!         transaction.delete("users/ada");
//!     }
//!     Ok::<_, atoll_client::Error>(())
//! }).await?;
//! # Ok(())
//! # }
//! ```

mod batch;
mod client;
mod condition;
mod directory;
mod download;
mod error;
mod list;
mod lock;
mod object;
mod plan;
mod query;
mod read;
mod read_ahead;
mod routing;
mod status;
mod transaction;
mod watch;
mod write;

pub use bytes::Bytes;
pub use client::{Client, ClientBuilder};
pub use condition::Condition;
pub use directory::{
    DefaultExpiry, DirectoryEntry, DirectoryInfo, MakeDirectory, MakeLink, Rename, SetAttributes,
};
pub use download::Download;
pub use error::Error;
pub use list::{List, ListPage};
pub use lock::{Lock, Locker};
pub use object::{Link, Object, ObjectInfo, Version};
pub use plan::{Load, Move, NodeLoad, Plan, Step, StepAction};
pub use query::{Query, QueryPage};
pub use status::{ClusterStatus, CoordinatorStatus, Loss, NodeStatus};
pub use transaction::{Transaction, Value};
pub use watch::{Event, Watch};
pub use write::{Delete, Put};
