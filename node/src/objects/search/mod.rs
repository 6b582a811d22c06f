//! Queries. `docs/architecture.md` gives the protocol.
//!
//! Each node keeps [`replicas`] of the [`columns`] of the search keys. Each of its [`queries`]
//! waits until a replica has every acknowledged write, and then [`select`](mod@select)s its keys
//! there. The [`gatherer`] reads their objects, at the node that caches most of them.

mod cells;
mod columns;
mod filter;
mod gatherer;
mod packed;
mod queries;
mod replica;
mod replicas;
mod select;

pub(crate) use self::gatherer::Gatherer;
pub(crate) use self::queries::Queries;
pub(crate) use self::replica::Sources;
pub(crate) use self::replicas::Replicas;
