//! A connection's bytes in both directions, and the memory that they take.
//!
//! A client that does not read its replies gets no more of them. But many clients send a whole
//! pipeline before they read, so it is still listened to, and answered again once its requests
//! have piled up. That ends at the limit on its backlog.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use atoll_resp::{Protocol, Refusal, Writer};
use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::Port;
use super::link::Link;
use crate::access::Transport;

/// What is read at once, and what while the client keeps the socket full.
const READ_BYTES: usize = 16 << 10;
const BUSY_READ_BYTES: usize = 64 << 10;
/// Replies are sent when they come to this much.
pub(super) const SEND_BYTES: usize = 64 << 10;
/// Requests beyond this much are answered also while the replies pile up.
const PILE_BYTES: usize = 1 << 20;
/// What a connection holds without asking the port, and the step in which it asks for more.
const OWN_BYTES: usize = 192 << 10;
const MEMORY_PATIENCE: Duration = Duration::from_secs(5);
/// A connection that holds shared memory and moves nothing for this long is ended.
const STALL: Duration = Duration::from_secs(30);
/// How long a client is given to take its last replies.
const FAREWELL: Duration = Duration::from_secs(2);

/// Why a connection ends.
pub(super) enum End {
    Closed,
    /// With the last that it is told.
    Refused(Refusal),
    /// It has passed a limit inside a reply, where it can be told nothing.
    Overwhelmed,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

pub(super) struct Socket {
    pub(super) input: BytesMut,
    pub(super) out: Writer,
    pub(super) link: Link,
    /// How much of `out` has gone.
    sent: usize,
    read_bytes: usize,
    has_input_ended: bool,
    room: Option<OwnedSemaphorePermit>,
    closing: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Socket {
    pub(super) fn new(transport: Transport, port: &Port) -> Self {
        Self {
            input: BytesMut::new(),
            out: Writer::new(Protocol::default()),
            link: Link(transport),
            sent: 0,
            read_bytes: READ_BYTES,
            has_input_ended: false,
            room: None,
            // A token of its own, so that connections share no lock.
            closing: Box::pin(port.closing.child_token().cancelled_owned()),
        }
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.out.bytes().len() - self.sent
    }

    fn is_sending(&self) -> bool {
        self.unsent_bytes() > 0 || self.link.is_holding_back()
    }

    pub(super) fn may_answer(&self) -> bool {
        self.unsent_bytes() < SEND_BYTES || self.input.len() >= PILE_BYTES
    }

    /// Sends what the socket takes without waiting.
    pub(super) fn try_send(&mut self) -> io::Result<()> {
        if self.is_sending() {
            self.sent += self.link.try_send(&self.out.bytes()[self.sent..])?;
            if self.sent >= self.unsent_bytes() {
                self.out.discard(std::mem::take(&mut self.sent));
            }
        }
        Ok(())
    }

    /// Adds replies of any length, as fast as the client reads them. Also with none, it returns
    /// only when there is room for more.
    pub(super) async fn send(&mut self, mut bytes: &[u8], port: &Port) -> Result<(), End> {
        loop {
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(SEND_BYTES));
            self.out.raw(piece);
            if self.unsent_bytes() >= SEND_BYTES {
                Box::pin(self.make_room(port)).await?;
            }
            if bytes.is_empty() {
                return Ok(());
            }
        }
    }

    async fn make_room(&mut self, port: &Port) -> Result<(), End> {
        loop {
            self.try_send()?;
            self.pay(port, 0, 0).await.map_err(|_| End::Overwhelmed)?;
            if self.may_answer() {
                return Ok(());
            }
            timeout(STALL, self.exchange(0)).await.map_err(|_| End::Overwhelmed)??;
        }
    }

    /// Takes or returns shared memory for its buffers, for a request that will have
    /// `expected_bytes`, and for `other_bytes`.
    pub(super) async fn pay(
        &mut self,
        port: &Port,
        expected_bytes: usize,
        other_bytes: usize,
    ) -> Result<(), End> {
        let bytes = self.input.len().max(expected_bytes) + self.unsent_bytes() + other_bytes;
        let (owed, paid) = (
            bytes.saturating_sub(OWN_BYTES),
            self.room.as_ref().map_or(0, OwnedSemaphorePermit::num_permits),
        );
        if owed == 0 && self.room.take().is_some() {
            self.input = BytesMut::from(&self.input[..]);
            self.out.shrink();
        } else if owed > paid {
            Box::pin(self.take_room(port, owed, paid)).await?;
        }
        Ok(())
    }

    async fn take_room(&mut self, port: &Port, owed: usize, paid: usize) -> Result<(), End> {
        let limit = port.limits.request_bytes;
        if owed > limit {
            return Err(End::Refused(Refusal::new(format_args!(
                "more than {limit} bytes of requests and replies are waiting; read the replies sooner"
            ))));
        }
        let more = (owed.next_multiple_of(OWN_BYTES).min(limit) - paid) as u32;
        let more = timeout(MEMORY_PATIENCE, port.memory.clone().acquire_many_owned(more)).await;
        let Ok(Ok(more)) = more else {
            let why = "other connections hold the node's memory for large requests; try again";
            return Err(End::Refused(Refusal::coded("OOM", why)));
        };
        match &mut self.room {
            Some(room) => room.merge(more),
            None => self.room = Some(more),
        }
        Ok(())
    }

    /// Waits until it has received more, or can send more.
    pub(super) async fn wait(&mut self, expected_bytes: usize) -> Result<(), End> {
        if self.room.is_none() {
            return self.exchange(expected_bytes).await;
        }
        let stalled = |_| End::Refused(Refusal::new("a large request or reply has stalled"));
        Box::pin(timeout(STALL, self.exchange(expected_bytes))).await.map_err(stalled)?
    }

    async fn exchange(&mut self, expected_bytes: usize) -> Result<(), End> {
        let is_sending = self.is_sending();
        if self.has_input_ended {
            let writable = poll_fn(|cx| self.link.poll_writable(cx));
            return if is_sending { Ok(writable.await?) } else { Err(End::Closed) };
        }
        let is_idle = !is_sending && self.input.is_empty();
        self.input.reserve(expected_bytes.saturating_sub(self.input.len()).max(self.read_bytes));
        let next = poll_fn(|cx| {
            if is_sending && self.link.poll_writable(cx)?.is_ready() {
                return Poll::Ready(Ok(None));
            }
            if is_idle && self.closing.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Err(End::Closed));
            }
            self.link.poll_receive(cx, &mut self.input).map(|received| Ok(Some(received?)))
        });
        let Some(received) = next.await? else { return Ok(()) };
        self.has_input_ended = received == 0;
        self.read_bytes = if received < READ_BYTES { READ_BYTES } else { BUSY_READ_BYTES };
        Ok(())
    }

    /// Sends what is left. To close with unread input would reset the connection, and the client
    /// could lose that.
    pub(super) async fn close(mut self) {
        let farewell = async {
            let (mut reader, mut writer) = tokio::io::split(&mut self.link.0);
            let send = async {
                writer.write_all(&self.out.bytes()[self.sent..]).await?;
                writer.shutdown().await
            };
            let mut sink = tokio::io::sink();
            tokio::join!(send, tokio::io::copy(&mut reader, &mut sink))
        };
        let _ = timeout(FAREWELL, farewell).await;
    }
}
