//! Blocks of ports that no two clusters share, even those of different test programs.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};

use anyhow::bail;

/// A hundred free ports, below the range that the system hands out by itself.
pub struct PortBlock {
    /// The first of them.
    pub first: u16,
    _lock: File,
}

impl PortBlock {
    /// Claims the lowest free block.
    pub fn claim() -> anyhow::Result<Self> {
        for first in (21_000..31_000).step_by(100) {
            let lock = File::create(std::env::temp_dir().join(format!("atoll-ports-{first}.lock")));
            let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
            if let Ok(lock) = lock
                && lock.try_lock().is_ok()
                && (first..first + 100).all(is_free)
            {
                return Ok(Self { first, _lock: lock });
            }
        }
        bail!("no block of 100 ports is free")
    }
}
