//! Looks at a running process from outside.

use anyhow::Context;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// The status code and the body of a page.
pub async fn http_get(address: &str, path: &str) -> anyhow::Result<(u16, String)> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").context("no HTTP response")?;
    Ok((head.split(' ').nth(1).context("no status code")?.parse()?, body.to_owned()))
}

/// The value of one series, such as `atoll_reads_total{source="peer"}`.
pub async fn metric(address: &str, series: &str) -> anyhow::Result<f64> {
    let (_, text) = http_get(address, "/metrics").await?;
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    Ok(value.with_context(|| format!("{address} has no series {series}"))?.parse()?)
}

/// A node's reads by source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reads {
    /// From its own memory.
    pub local: f64,
    /// From another node's.
    pub peer: f64,
    /// From the volume.
    pub volume: f64,
}

impl Reads {
    /// Those so far, of the node with this metrics address.
    pub async fn at(address: &str) -> anyhow::Result<Self> {
        let from = async |source| {
            metric(address, &format!("atoll_reads_total{{source=\"{source}\"}}")).await
        };
        Ok(Self {
            local: from("local").await?,
            peer: from("peer").await?,
            volume: from("volume").await?,
        })
    }

    /// Those that came after `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            local: self.local - earlier.local,
            peer: self.peer - earlier.peer,
            volume: self.volume - earlier.volume,
        }
    }

    /// How many there are.
    pub fn total(self) -> f64 {
        self.local + self.peer + self.volume
    }

    /// The share that came from any node's memory.
    pub fn memory_share(self) -> f64 {
        (self.local + self.peer) / self.total()
    }
}

/// The most memory that a process has ever had resident. Linux only.
pub fn peak_memory_bytes(pid: u32) -> anyhow::Result<u64> {
    status_bytes(pid, "VmHWM:")
}

/// The memory that it has resident now.
pub fn memory_bytes(pid: u32) -> anyhow::Result<u64> {
    status_bytes(pid, "VmRSS:")
}

/// The part of that which is its code, and is far larger in a debug build.
pub fn code_bytes(pid: u32) -> anyhow::Result<u64> {
    status_bytes(pid, "RssFile:")
}

fn status_bytes(pid: u32, field: &str) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)).context("it has ended")?;
    Ok(value.trim_end_matches("kB").trim().parse::<u64>()? << 10)
}
