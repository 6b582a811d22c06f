//! Requests for chosen keys, since `redis-benchmark` can only draw them at random.
//!
//! Every key has the same value, so each reply is known beforehand and is checked.

use std::cell::RefCell;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use atoll_client::Client;
use atoll_e2e::seeded_bytes;
use futures::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::rounds::Speed;
use super::{CLIENTS, PIPELINE, VALUE_BYTES};

const TIMEOUT: Duration = Duration::from_secs(60);
const KEY_BYTES: usize = "key:".len() + 12;

/// As `redis-benchmark` spells it.
pub(super) fn key(number: u32) -> String {
    format!("key:{number:012}")
}

/// Ends `keys` after some time.
pub(super) fn lasting(
    time: Duration,
    keys: impl Iterator<Item = u32>,
) -> impl Iterator<Item = u32> {
    let mut began = None;
    let goes_on = move |(index, _): &(usize, u32)| {
        !index.is_multiple_of(64) || began.get_or_insert_with(Instant::now).elapsed() < time
    };
    keys.enumerate().take_while(goes_on).map(|(_, key)| key)
}

pub(super) async fn set(address: &str, keys: impl Iterator<Item = u32>) -> anyhow::Result<Speed> {
    let command = Command { head: "*3\r\n$3\r\nSET", tail: &bulk_value(), reply: b"+OK\r\n" };
    command.send(address, 4 * PIPELINE, keys).await
}

pub(super) async fn get(
    address: &str,
    pipeline: usize,
    keys: impl Iterator<Item = u32>,
) -> anyhow::Result<Speed> {
    let command = Command { head: "*2\r\n$3\r\nGET", tail: b"", reply: &bulk_value() };
    command.send(address, pipeline, keys).await
}

pub(super) async fn grpc_get(
    client: &Client,
    keys: impl Iterator<Item = u32>,
) -> anyhow::Result<Speed> {
    let ask = async |client: &mut &Client, batch: &[u32]| {
        client.get(key(batch[0])).await?.context("an object is missing").map(drop)
    };
    share_out(vec![client; CLIENTS], 1, keys, ask).await
}

fn bulk_value() -> Vec<u8> {
    [format!("${VALUE_BYTES}\r\n").as_bytes(), &seeded_bytes(0, VALUE_BYTES), b"\r\n"].concat()
}

/// What comes before its key and after it, and the reply that it must get.
struct Command<'a> {
    head: &'a str,
    tail: &'a [u8],
    reply: &'a [u8],
}

impl Command<'_> {
    async fn send(
        &self,
        address: &str,
        pipeline: usize,
        keys: impl Iterator<Item = u32>,
    ) -> anyhow::Result<Speed> {
        let mut connections = Vec::new();
        for _ in 0..CLIENTS {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            connections.push((stream, Vec::with_capacity(pipeline * self.reply.len())));
        }
        let head = format!("{}\r\n${KEY_BYTES}\r\nkey:", self.head);
        let replies = self.reply.repeat(pipeline);
        let ask = async |(stream, buffer): &mut (TcpStream, Vec<u8>), batch: &[u32]| {
            buffer.clear();
            for number in batch {
                write!(buffer, "{head}{number:012}\r\n")?;
                buffer.extend_from_slice(self.tail);
            }
            stream.write_all(buffer).await?;
            let mut due = &replies[..batch.len() * self.reply.len()];
            while !due.is_empty() {
                buffer.clear();
                ensure!(stream.read_buf(buffer).await? > 0, "{address} closed the connection");
                due = due.strip_prefix(&buffer[..]).with_context(|| {
                    format!("a wrong reply from {address}: {}", buffer.escape_ascii())
                })?;
            }
            Ok(())
        };
        share_out(connections, pipeline, keys, ask).await
    }
}

/// Each client takes the next `pipeline` keys as soon as it has its answers.
async fn share_out<C>(
    clients: Vec<C>,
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
    let p99 = times.get(times.len() * 99 / 100).context("there were no keys to ask for")?;
    Ok(Speed { requests, per_second: requests / seconds, p99_ms: p99.as_secs_f64() * 1000.0 })
}
