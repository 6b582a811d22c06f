//! A member of a remote group: a node at the far end of a slow link, which only caches.
//!
//! It reaches home through one address, over its [`link`]. Its [`feed_follower`] has a lease and a
//! feed of notices from each owner, so its pages depend on no other member. Members share what they
//! have through [`redirector`]s and the updates of their [`relay`]s, and that only ever saves a
//! trip.

mod buddies;
mod feed_follower;
mod link;
mod member_cache;
mod member_pages;
mod redirector;
mod relay;
mod services;

pub(crate) use self::member_cache::View;
pub(crate) use self::relay::Relay;
pub use self::services::RemoteConfig;
pub(crate) use self::services::RemoteServices;
