//! The writes that the clients send. Every reply is checked.

use std::io::Write;

use anyhow::{Context, bail, ensure};
use atoll_client::Client;
use atoll_e2e::{RedisConnection, RedisReply, seeded_bytes};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::keys::Keys;
use crate::rig::clients::{Speed, connect, share_out};

pub(super) const CLIENTS: usize = 48;
const VALUE_BYTES: usize = 100;
const COUNTING_CLIENTS: usize = 12;
const SHARED_COUNTER: &str = "counter:shared";

#[derive(Clone, Copy)]
pub(super) enum Load {
    Set {
        clients: usize,
        pipeline: usize,
        keys: Keys,
    },
    /// Its rate is in keys, and each command has so many.
    Mset {
        clients: usize,
        keys: usize,
    },
    /// Each client raises a shared counter and one of its own, in a `MULTI`.
    Counters,
}

impl Load {
    pub(super) const fn pipelined(keys: Keys) -> Self {
        Self::Set { clients: CLIENTS, pipeline: 16, keys }
    }

    pub(super) const fn one_at_a_time(clients: usize) -> Self {
        Self::Set { clients, pipeline: 1, keys: Keys::Flat }
    }

    /// Sends a request for each of `numbers`, through all of `addresses`.
    pub(super) async fn send(
        self,
        addresses: &[String],
        numbers: impl Iterator<Item = u32>,
    ) -> anyhow::Result<Speed> {
        let value = &seeded_bytes(0, VALUE_BYTES);
        match self {
            Self::Set { clients, pipeline, keys } => {
                let set = async |connection: &mut Connection, numbers: &[u32]| {
                    for number in numbers {
                        connection.out.extend_from_slice(b"*3\r\n$3\r\nSET\r\n");
                        connection.push_pair(keys, *number, value)?;
                    }
                    connection.exchange(numbers.len()).await
                };
                share_out(Connection::open(addresses, clients).await?, pipeline, numbers, set).await
            }
            Self::Mset { clients, keys } => {
                let mset = async |connection: &mut Connection, numbers: &[u32]| {
                    write!(connection.out, "*{}\r\n$4\r\nMSET\r\n", 1 + 2 * numbers.len())?;
                    numbers.iter().try_for_each(|n| connection.push_pair(Keys::Flat, *n, value))?;
                    connection.exchange(1).await
                };
                share_out(Connection::open(addresses, clients).await?, keys, numbers, mset).await
            }
            Self::Counters => count(addresses, numbers).await,
        }
    }
}

async fn count(addresses: &[String], numbers: impl Iterator<Item = u32>) -> anyhow::Result<Speed> {
    let shared =
        || match RedisConnection::open(&addresses[0])?.call(&["INCRBY", SHARED_COUNTER, "0"])? {
            RedisReply::Integer(count) => Ok(count),
            reply => bail!("the shared counter is {reply}"),
        };
    let raise = async |(client, connection): &mut (usize, Connection), _: &[u32]| {
        write!(
            connection.out,
            "MULTI\r\nINCR {SHARED_COUNTER}\r\nINCR counter:{client}\r\nEXEC\r\n"
        )?;
        // `OK`, two `QUEUED`, and an array of two numbers.
        connection.exchange(6).await
    };
    let (before, connections) = (shared()?, Connection::open(addresses, COUNTING_CLIENTS).await?);
    let speed = share_out(connections.enumerate(), 1, numbers, raise).await?;
    let risen = shared()? - before;
    ensure!(risen as f64 == speed.requests, "{} raises came to {risen}", speed.requests);
    Ok(speed)
}

/// Puts flat keys over gRPC, so many at a time.
pub(super) async fn put(
    client: &Client,
    in_flight: usize,
    value_bytes: usize,
    numbers: impl Iterator<Item = u32>,
) -> anyhow::Result<Speed> {
    let value = Bytes::from(seeded_bytes(0, value_bytes));
    let put = async |client: &mut &Client, numbers: &[u32]| {
        let mut key = Vec::new();
        Keys::Flat.write(&mut key, numbers[0])?;
        Ok(client.put(key, value.clone()).await.map(drop)?)
    };
    share_out(vec![client; in_flight], 1, numbers, put).await
}

/// The same with the values and the concurrency of the Redis loads.
pub(super) async fn put_small(
    client: &Client,
    numbers: impl Iterator<Item = u32>,
) -> anyhow::Result<Speed> {
    put(client, CLIENTS, VALUE_BYTES, numbers).await
}

struct Connection {
    stream: TcpStream,
    out: Vec<u8>,
    scratch: Vec<u8>,
}

impl Connection {
    async fn open(
        addresses: &[String],
        count: usize,
    ) -> anyhow::Result<impl Iterator<Item = Self>> {
        let new = |stream| Self { stream, out: Vec::new(), scratch: Vec::with_capacity(4096) };
        Ok(connect(addresses, count).await?.into_iter().map(new))
    }

    fn push_pair(&mut self, keys: Keys, number: u32, value: &[u8]) -> anyhow::Result<()> {
        self.scratch.clear();
        keys.write(&mut self.scratch, number)?;
        for word in [&self.scratch, value] {
            write!(self.out, "${}\r\n", word.len())?;
            self.out.extend_from_slice(word);
            self.out.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    /// Sends what has been pushed, and reads so many lines. Only an error or a null has a `-`.
    async fn exchange(&mut self, mut lines: usize) -> anyhow::Result<()> {
        self.stream.write_all(&self.out).await?;
        self.out.clear();
        while lines > 0 {
            self.scratch.clear();
            ensure!(self.stream.read_buf(&mut self.scratch).await? > 0, "the server has hung up");
            ensure!(!self.scratch.contains(&b'-'), "a refusal: {}", self.scratch.escape_ascii());
            let ends = self.scratch.iter().filter(|byte| **byte == b'\n').count();
            lines = lines.checked_sub(ends).context("there are more replies than requests")?;
        }
        Ok(())
    }
}
