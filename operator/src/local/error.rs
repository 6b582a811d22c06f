//! Why `atoll up` gives up.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Why a cluster cannot be run.
#[derive(Debug, thiserror::Error)]
pub enum UpError {
    /// A port cannot be bound.
    #[error(
        "cannot listen on {address}: {cause}; stop what uses the port, or choose others with --port"
    )]
    Port {
        /// The port's address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The cluster does not fit into its hundred ports.
    #[error("{0}")]
    PortRange(String),
    /// Another `atoll up` runs in the directory.
    #[error("{} is in use by another `atoll up`; stop that one, or choose another --dir", .0.display())]
    DirInUse(PathBuf),
    /// A file or a folder cannot be used.
    #[error("cannot use {}: {cause}", path.display())]
    File {
        /// Which one.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A process cannot start at all.
    #[error("{name} cannot start: {how}")]
    Start {
        /// Its name.
        name: String,
        /// Its exit status, and its last error if it logged one.
        how: String,
    },
}
