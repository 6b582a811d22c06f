//! A blocking connection that sends exactly what it is told to.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use anyhow::Context;

use super::RedisReply;
use crate::PATIENCE;

/// A connection to Redis, or to Atoll's Redis port. An error reply is a reply, and no `Err`.
pub struct RedisConnection {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
}

impl RedisConnection {
    /// Connects to `HOST:PORT`, and sends nothing.
    pub fn open(address: &str) -> anyhow::Result<Self> {
        let stream =
            TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream), unsent: Vec::new() })
    }

    /// Adds a command to the pipeline that the next `receive` writes.
    pub fn send(&mut self, args: &[impl AsRef<[u8]>]) -> anyhow::Result<()> {
        write!(self.unsent, "*{}\r\n", args.len())?;
        for arg in args.iter().map(AsRef::as_ref) {
            write!(self.unsent, "${}\r\n", arg.len())?;
            self.unsent.extend_from_slice(arg);
            self.unsent.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    /// Writes these bytes at once, after any commands that wait.
    pub fn send_raw(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.unsent.extend_from_slice(bytes);
        self.flush()
    }

    /// Waits for the next reply. Fails if the server closes the connection instead.
    pub fn receive(&mut self) -> anyhow::Result<RedisReply> {
        self.flush()?;
        RedisReply::read(&mut self.stream)
    }

    /// Sends a command, and waits for the next reply.
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> anyhow::Result<RedisReply> {
        self.send(args)?;
        self.receive()
    }

    /// Calls a command whose arguments are separated by spaces.
    pub fn run(&mut self, line: &str) -> anyhow::Result<RedisReply> {
        self.call(&Vec::from_iter(line.split(' ')))
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let unsent = std::mem::take(&mut self.unsent);
        self.stream.get_mut().write_all(&unsent).context("cannot send")
    }
}
