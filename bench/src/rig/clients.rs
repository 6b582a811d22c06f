//! Clients that each wait for their replies before they send more.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::try_join_all;
use tokio::net::TcpStream;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(120);

/// What the clients saw. A time is that of a whole pipeline.
#[derive(Clone, Copy)]
pub(crate) struct Speed {
    pub(crate) requests: f64,
    pub(crate) per_second: f64,
    pub(crate) median_ms: f64,
    pub(crate) p99_ms: f64,
    pub(crate) slowest_ms: f64,
}

/// Ends `keys` after some time.
pub(crate) fn lasting(
    time: Duration,
    keys: impl Iterator<Item = u32>,
) -> impl Iterator<Item = u32> {
    let mut began = None;
    let goes_on = move |(index, _): &(usize, u32)| {
        !index.is_multiple_of(64) || began.get_or_insert_with(Instant::now).elapsed() < time
    };
    keys.enumerate().take_while(goes_on).map(|(_, key)| key)
}

/// So many connections, spread evenly over the addresses.
pub(crate) async fn connect(addresses: &[String], count: usize) -> anyhow::Result<Vec<TcpStream>> {
    let mut streams = Vec::new();
    for address in addresses.iter().cycle().take(count) {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        streams.push(stream);
    }
    Ok(streams)
}

/// Each client takes the next `pipeline` keys as soon as it has its answers.
pub(crate) async fn share_out<C>(
    clients: impl IntoIterator<Item = C>,
    pipeline: usize,
    keys: impl Iterator<Item = u32>,
    ask: impl AsyncFn(&mut C, &[u32]) -> anyhow::Result<()>,
) -> anyhow::Result<Speed> {
    let (keys, began) = (RefCell::new(keys.fuse()), Instant::now());
    let work = async |mut client| {
        let (mut requests, mut times) = (0, Vec::new());
        loop {
            let batch = Vec::from_iter(keys.borrow_mut().by_ref().take(pipeline));
            if batch.is_empty() {
                return anyhow::Ok((requests, times));
            }
            let asked = Instant::now();
            timeout(TIMEOUT, ask(&mut client, &batch)).await.context("no reply")??;
            times.push(asked.elapsed());
            requests += batch.len();
        }
    };
    let results = try_join_all(clients.into_iter().map(work)).await?;
    let seconds = began.elapsed().as_secs_f64();
    let requests = results.iter().map(|(requests, _)| requests).sum::<usize>() as f64;
    let mut times = Vec::from_iter(results.into_iter().flat_map(|(_, times)| times));
    times.sort_unstable();
    let last = times.len().checked_sub(1).context("there were no keys to ask for")?;
    let [median_ms, p99_ms, slowest_ms] =
        [50, 99, 100].map(|percent| times[last * percent / 100].as_secs_f64() * 1000.0);
    Ok(Speed { requests, per_second: requests / seconds, median_ms, p99_ms, slowest_ms })
}
