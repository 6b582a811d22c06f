//! The gRPC port: the services that a node offers to clients and to other processes.

mod admission;
mod api;
mod backup_barrier;
mod backups;
mod cluster;
mod commit;
mod control;
mod directories;
mod drain;
mod exchange;
mod home;
mod keeper;
mod locks;
mod objects;
mod peer_service;
mod reads;
mod remote;
mod server;
mod undecodable;
mod unread;
mod watch;

pub(crate) use self::server::{serve_node, serve_remote};
