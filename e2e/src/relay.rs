//! A slow link, such as `kubectl port-forward` from home.

use std::io;
use std::time::Duration;

use atoll_api::net::Connection;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::sleep;

/// Carries bytes both ways at this rate, until one side hangs up. They queue in the connections.
pub async fn relay_slowly(near: impl Connection, far: impl Connection, bits_per_second: u32) {
    let ((from_near, to_near), (from_far, to_far)) = (split(near), split(far));
    tokio::select! {
        _ = carry(from_near, to_far, bits_per_second) => {}
        _ = carry(from_far, to_near, bits_per_second) => {}
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    bits_per_second: u32,
) -> io::Result<()> {
    let mut buffer = vec![0; 32 << 10];
    while let length @ 1.. = from.read(&mut buffer).await? {
        sleep(Duration::from_secs(8 * length as u64) / bits_per_second).await;
        to.write_all(&buffer[..length]).await?;
    }
    Ok(())
}
