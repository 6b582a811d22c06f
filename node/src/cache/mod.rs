//! The tasks and calls of the cooperative cache. Its rules are plain structs in [`atoll_cache`].
//!
//! As a holder, a node answers reads through its [`Cache`], keeps its leases with a [`subscriber`],
//! and makes room with an [`evictor`]. As a [`manager`], it answers misses with a [`loader`], lets
//! writes through with an [`invalidator`], and saves last copies with a [`forwarder`]. Pages follow
//! their bucket in a [`hand_over`], and jobs go to their pages by [`affinity`].

mod affinity;
mod evictor;
mod forwarder;
mod hand_over;
mod invalidator;
mod loader;
mod local_pages;
mod manager;
mod node_cache;
mod state;
mod subscriber;
mod tuning;
mod upstream;

pub(crate) use self::hand_over::PageHandOver;
pub(crate) use self::invalidator::{Afterwards, Invalidator, Writing};
pub(crate) use self::loader::Loader;
pub(crate) use self::manager::Manager;
pub(crate) use self::node_cache::{Cache, CacheParts, MISS_BYTES};
pub use self::tuning::Tuning;
pub(crate) use self::upstream::Upstream;
