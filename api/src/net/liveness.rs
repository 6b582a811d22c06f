//! Tells a server that has stopped from one behind a slow link.
//!
//! An HTTP/2 ping waits behind all the data that was sent before it, which a relay can hold for many
//! seconds. So a deadline on its answer, which is what hyper has, ends connections that are working.
//! Here a connection ends only when an answer is due and *nothing* arrives.
//!
//! A server that is receiving uploads may itself have nothing to say. So a *probe*, which is a ping
//! of our own, follows every 64 KiB of data. Its answer comes as soon as that data has arrived.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

use super::connection::Connection;
use super::patience::no_answer;

/// A link counts as alive if it carries this much in one and a half times the patience.
const PROBE_SPACING_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;

/// What a client sends before its first frame.
const PREFACE_BYTES: usize = 24;
const HEADER_BYTES: usize = 9;
const DATA: u8 = 0;
const PING: u8 = 6;
const ACK: u8 = 1;
/// A whole ping frame.
const PROBE: &[u8] = b"\0\0\x08\x06\0\0\0\0\0progress";

/// The start of an HTTP/2 frame.
struct Header {
    payload_bytes: usize,
    kind: u8,
    is_ack: bool,
}

impl Header {
    fn of(&[a, b, c, kind, flags, ..]: &[u8; HEADER_BYTES]) -> Self {
        let payload_bytes = u32::from_be_bytes([0, a, b, c]) as usize;
        Self { payload_bytes, kind, is_ack: flags & ACK != 0 }
    }
}

/// Follows the frames that go out, however their bytes are cut.
struct Outgoing {
    /// What is left before the next header.
    payload_bytes: usize,
    header: Vec<u8>,
    is_data: bool,
    unprobed_bytes: usize,
}

impl Outgoing {
    /// Takes bytes that were sent, and returns how many pings they have.
    fn follow(&mut self, mut bytes: &[u8]) -> usize {
        let mut pings = 0;
        self.unprobed_bytes += bytes.len();
        loop {
            let skipped = self.payload_bytes.min(bytes.len());
            let taken = (HEADER_BYTES - self.header.len()).min(bytes.len() - skipped);
            self.payload_bytes -= skipped;
            self.header.extend(&bytes[skipped..][..taken]);
            bytes = &bytes[skipped + taken..];
            let Some(header) = self.header.first_chunk().map(Header::of) else { return pings };
            self.header.clear();
            (self.payload_bytes, self.is_data) = (header.payload_bytes, header.kind == DATA);
            pings += usize::from(header.kind == PING && !header.is_ack);
        }
    }

    /// Any frame may follow one of data, which is not so for one of headers.
    fn take_turn_of_probe(&mut self) -> bool {
        let is_after_data = self.is_data && self.payload_bytes == 0 && self.header.is_empty();
        let is_due = is_after_data && self.unprobed_bytes >= PROBE_SPACING_BYTES;
        if is_due {
            self.unprobed_bytes = 0;
        }
        is_due
    }
}

/// What has arrived and has not been read. The answers to probes are taken out, since hyper warns
/// of each answer that it has not asked for.
#[derive(Default)]
struct Incoming {
    bytes: BytesMut,
    /// What is left of the frame that is being read.
    frame_bytes: usize,
}

impl Incoming {
    /// Moves what it can into `buf`, and returns how many pings that has answered.
    fn read(&mut self, buf: &mut ReadBuf<'_>) -> usize {
        let mut answers = 0;
        while buf.remaining() > 0 && !self.bytes.is_empty() {
            if self.frame_bytes == 0 {
                let Some(header) = self.bytes.first_chunk().map(Header::of) else { break };
                if header.kind == PING && header.is_ack {
                    let Some(payload) = self.bytes.get(HEADER_BYTES..PROBE.len()) else { break };
                    answers += 1;
                    if *payload == PROBE[HEADER_BYTES..] {
                        self.bytes.advance(PROBE.len());
                        continue;
                    }
                }
                self.frame_bytes = HEADER_BYTES + header.payload_bytes;
            }
            let length = self.frame_bytes.min(self.bytes.len()).min(buf.remaining());
            buf.put_slice(&self.bytes[..length]);
            self.bytes.advance(length);
            self.frame_bytes -= length;
        }
        answers
    }
}

/// A client's HTTP/2 connection, which fails once its server has gone silent.
pub(super) struct Watched {
    inner: Box<dyn Connection>,
    outgoing: Outgoing,
    incoming: Incoming,
    /// What is left to send of a probe.
    probe: &'static [u8],
    unanswered_pings: usize,
    /// Since when there have been unanswered pings.
    pinged_at: Option<Instant>,
    /// Since when nothing can be sent, which also keeps a ping from going out.
    blocked_at: Option<Instant>,
    heard_at: Instant,
    patience: Duration,
    timer: Pin<Box<Sleep>>,
}

impl Watched {
    /// hyper must ping after half of `patience` in silence, while calls are open.
    pub(super) fn new(inner: Box<dyn Connection>, patience: Duration) -> Self {
        Self {
            inner,
            outgoing: Outgoing {
                payload_bytes: PREFACE_BYTES,
                header: Vec::new(),
                is_data: false,
                unprobed_bytes: 0,
            },
            incoming: Incoming::default(),
            probe: &[],
            unanswered_pings: 0,
            pinged_at: None,
            blocked_at: None,
            heard_at: Instant::now(),
            patience,
            timer: Box::pin(sleep(patience)),
        }
    }

    /// Pending for as long as the server may be alive.
    fn poll_silence<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let Some(since) = self.pinged_at.into_iter().chain(self.blocked_at).min() else {
            return Poll::Pending;
        };
        let deadline = since.max(self.heard_at + self.patience / 2) + self.patience;
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        self.timer.as_mut().poll(cx).map(|()| Err(no_answer(self.patience)))
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.incoming.bytes.reserve(READ_BYTES);
        let length =
            ready!(poll_read_buf(Pin::new(&mut self.inner), cx, &mut self.incoming.bytes))?;
        if length > 0 {
            self.heard_at = Instant::now();
        }
        Poll::Ready(Ok(length))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let sending = Pin::new(&mut self.inner).poll_write_vectored(cx, bufs);
        let length = ready!(self.watch_sending(cx, sending))?;
        let mut left = length;
        for buf in bufs {
            let sent = &buf[..left.min(buf.len())];
            self.unanswered_pings += self.outgoing.follow(sent);
            left -= sent.len();
        }
        if self.unanswered_pings > 0 && self.pinged_at.is_none() {
            self.pinged_at = Some(Instant::now());
            // The read that this prompts starts the timer.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(length))
    }

    /// hyper may stop reading while it cannot send, so this listens in its place. Flow control
    /// bounds what arrives meanwhile.
    fn watch_sending<T>(
        &mut self,
        cx: &mut Context<'_>,
        sending: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if sending.is_ready() {
            self.blocked_at = None;
            return sending;
        }
        self.blocked_at.get_or_insert_with(Instant::now);
        if let Poll::Ready(1..) = self.poll_receive(cx)? {
            cx.waker().wake_by_ref();
        }
        self.poll_silence(cx)
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        loop {
            let answers = self.incoming.read(buf);
            self.unanswered_pings = self.unanswered_pings.saturating_sub(answers);
            if self.unanswered_pings == 0 {
                self.pinged_at = None;
            }
            if room == 0 || buf.remaining() < room {
                return Poll::Ready(Ok(()));
            }
            match self.poll_receive(cx)? {
                Poll::Ready(0) => return Poll::Ready(Ok(())),
                Poll::Ready(_) => {}
                Poll::Pending => return self.poll_silence(cx),
            }
        }
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.outgoing.take_turn_of_probe() {
            self.probe = PROBE;
        }
        while !self.probe.is_empty() {
            let probe = self.probe;
            match ready!(self.poll_send(cx, &[IoSlice::new(probe)]))? {
                0 => return Poll::Ready(Ok(0)),
                length => self.probe = &probe[length..],
            }
        }
        self.poll_send(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushing = Pin::new(&mut self.inner).poll_flush(cx);
        self.watch_sending(cx, flushing)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closing = Pin::new(&mut self.inner).poll_shutdown(cx);
        self.watch_sending(cx, closing)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        let length = (payload.len() as u32).to_be_bytes();
        [&length[1..], &[kind, flags, 0, 0, 0, 0][..], payload].concat()
    }

    #[tokio::test]
    async fn probes_go_between_frames_and_only_their_answers_are_taken_out() {
        // Every header and every probe is cut in two at least.
        let (near, mut far) = duplex(7);
        let mut near = Watched::new(Box::new(near), Duration::from_secs(3600));
        let (preface, data) = (vec![PING; PREFACE_BYTES], frame(DATA, 0, &[PING; 40 << 10]));
        let expected = [&preface[..], &data, &data, PROBE, &data].concat();
        let send = async {
            for bytes in [&preface, &data, &data, &data] {
                near.write_all(bytes).await.unwrap();
            }
        };
        let mut sent = vec![0; expected.len()];
        tokio::join!(send, far.read_exact(&mut sent)).1.unwrap();
        assert!(sent == expected && near.unanswered_pings == 1);

        let answer = frame(PING, ACK, &PROBE[HEADER_BYTES..]);
        let others = [frame(DATA, 0, &answer), frame(PING, ACK, b"of hyper")];
        let replies = [&others[0][..], &answer, &others[1]].concat();
        let reply = async move { far.write_all(&replies).await.unwrap() };
        let mut received = Vec::new();
        tokio::join!(reply, near.read_to_end(&mut received)).1.unwrap();
        assert_eq!((received, near.pinged_at), (others.concat(), None));
    }
}
