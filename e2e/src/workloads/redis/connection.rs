//! A Redis connection through a site's dialer.

use std::time::Duration;

use atoll_api::net;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::RedisReply;
use crate::workloads::{LEASE, Site};

/// A command's name and arguments.
pub type Words = Vec<Vec<u8>>;

/// Makes a command.
pub fn words(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Words {
    words.into_iter().map(|word| word.as_ref().to_vec()).collect()
}

/// A connection that has logged in.
pub struct Connection {
    stream: Box<dyn net::Connection>,
    received: Vec<u8>,
}

impl Connection {
    /// Tries once.
    pub async fn open(site: &Site, address: &str) -> Option<Self> {
        let stream = timeout(LEASE, site.dialer.dial(address.into())).await.ok()?.ok()?;
        let mut connection = Self { stream, received: Vec::new() };
        if let Some(password) = &site.password {
            let reply =
                connection.call(&[words(["AUTH", password.as_str()])], LEASE).await.pop()?;
            assert_eq!(reply.to_string(), "OK");
        }
        Some(connection)
    }

    /// Sends commands in one piece. If it returns fewer replies, the connection is of no more use.
    pub async fn call(&mut self, commands: &[Words], patience: Duration) -> Vec<RedisReply> {
        let (mut request, mut replies) = (Vec::new(), Vec::new());
        for command in commands {
            request.extend(format!("*{}\r\n", command.len()).bytes());
            for word in command {
                let header = format!("${}\r\n", word.len());
                [header.as_bytes(), word, b"\r\n"]
                    .iter()
                    .for_each(|p| request.extend_from_slice(p));
            }
        }
        let exchange = async {
            self.stream.write_all(&request).await.ok()?;
            self.stream.flush().await.ok()?;
            while replies.len() < commands.len() {
                replies.push(self.receive().await?);
            }
            Some(())
        };
        let _ = timeout(patience, exchange).await;
        replies
    }

    async fn receive(&mut self) -> Option<RedisReply> {
        loop {
            let mut rest = &self.received[..];
            if self.received.ends_with(b"\n")
                && let Ok(reply) = RedisReply::read(&mut rest)
            {
                self.received = rest.to_vec();
                return Some(reply);
            }
            self.received.reserve(64 << 10);
            self.stream.read_buf(&mut self.received).await.ok().filter(|count| *count > 0)?;
        }
    }
}
