//! The gRPC edge of a remote group's member.

mod buddy;
mod directories;
mod objects;
mod proxy;
