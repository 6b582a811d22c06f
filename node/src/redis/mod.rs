//! The Redis port. Each connection is one task, which answers a hit by itself.
//!
//! A [`connection`] reads requests from its [`socket`]. It keeps a [`client`]'s settings and its
//! [`transaction`], and tells [`about`] the server. Its [`responder`] has all other commands run by
//! the node's [`backend`]. What it holds beyond its small buffers comes from a shared [`memory`].

mod about;
mod acceptor;
mod backend;
mod client;
mod connection;
mod link;
mod listener;
mod memory;
mod port;
mod responder;
mod socket;
mod transaction;

pub(crate) use self::acceptor::accept_connections;
pub(crate) use self::backend::{HomeBackend, RemoteBackend};
pub use self::listener::RedisListener;
pub(crate) use self::port::Port;
