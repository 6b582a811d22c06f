//! Requests for chosen keys, since `redis-benchmark` can only draw them at random.
//!
//! Every key has the same value, so each reply is known beforehand and is checked.

use std::io::Write;

use anyhow::{Context, ensure};
use atoll_client::Client;
use atoll_e2e::seeded_bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::bench::{CLIENTS, PIPELINE, VALUE_BYTES};
use crate::rig::clients::{Speed, connect, share_out};
use crate::rig::server::Server;

const KEY_BYTES: usize = "key:".len() + 12;

/// As `redis-benchmark` spells it.
pub(super) fn key(number: u32) -> String {
    format!("key:{number:012}")
}

pub(super) async fn set(server: &Server, keys: impl Iterator<Item = u32>) -> anyhow::Result<Speed> {
    let command = Command { head: "*3\r\n$3\r\nSET", tail: &bulk_value(), reply: b"+OK\r\n" };
    command.send(server, 4 * PIPELINE, keys).await
}

pub(super) async fn get(
    server: &Server,
    pipeline: usize,
    keys: impl Iterator<Item = u32>,
) -> anyhow::Result<Speed> {
    let command = Command { head: "*2\r\n$3\r\nGET", tail: b"", reply: &bulk_value() };
    command.send(server, pipeline, keys).await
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
        server: &Server,
        pipeline: usize,
        keys: impl Iterator<Item = u32>,
    ) -> anyhow::Result<Speed> {
        let (address, capacity) = (&server.addresses[0], pipeline * self.reply.len());
        let streams = connect(&server.addresses, CLIENTS).await?.into_iter();
        let connections = streams.map(|stream| (stream, Vec::with_capacity(capacity)));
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
