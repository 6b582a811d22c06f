//! A connection's bytes in both directions, and the memory that they take.
//!
//! A client that does not read its replies gets no more of them. But many clients send a whole
//! pipeline before they read, so it is still listened to, and answered again once its requests
//! have piled up. The node keeps whichever are the smaller, the requests or their replies. That ends
//! at the limit on a connection's backlog.

use std::future::{pending, poll_fn};
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use atoll_resp::{Protocol, Refusal, Writer};
use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::link::Link;
use super::memory::{Loan, OWN_BYTES, Pace, Room};
use super::port::Port;

/// What is read at once, and what while the client keeps the socket full.
const READ_BYTES: usize = 16 << 10;
const BUSY_READ_BYTES: usize = 64 << 10;
/// Replies are sent when they come to this much.
pub(super) const SEND_BYTES: usize = 64 << 10;
/// Requests beyond this much are answered also while the replies pile up, if those are smaller.
const PILE_BYTES: usize = 1 << 20;
/// A request gets memory for all that it announces once this much has come. A header costs nothing.
const EARNEST_BYTES: usize = OWN_BYTES - BUSY_READ_BYTES;
/// How often a connection that holds memory looks whether it is in the way. A longer wait counts
/// as only this much against the client, since the node itself was slow then.
const PACE_INTERVAL: Duration = Duration::from_millis(100);
/// A client that has closed its side may be gone, or may still read, as `nc` does.
const HALF_CLOSED_GRACE: Duration = Duration::from_secs(1);
/// How long a client is given to take its last replies.
const FAREWELL: Duration = Duration::from_secs(2);

/// Why a connection ends.
pub(super) enum End {
    Closed,
    /// With the last that it is told.
    Refused(Refusal),
    /// The client has not logged in in time, or its password has been replaced.
    Dismissed,
    /// The client has passed a limit inside a reply, where it can be told nothing.
    Overwhelmed,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

/// Resolves when a client may stay no longer.
pub(super) type Dismissal = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

/// What a wait for the client listens to, while it sends the replies.
#[derive(Clone, Copy)]
enum Listening {
    No,
    /// To a request that has at least so many bytes.
    ForRequest(usize),
    /// To whatever comes while a command is under way.
    Meanwhile,
}

pub(super) struct Socket {
    pub(super) input: BytesMut,
    pub(super) out: Writer,
    pub(super) link: Link,
    pub(super) dismissal: Option<Dismissal>,
    /// Whether it has logged in, or need not. Only then does it get shared memory.
    pub(super) is_known: bool,
    pub(super) loan: Option<Loan>,
    /// How much of `out` has gone.
    sent: usize,
    /// How much has gone before what `out` has.
    discarded: usize,
    read_bytes: usize,
    /// How many bytes of requests it lets wait while the client does not read.
    pile_bytes: usize,
    input_ended_at: Option<Instant>,
    room: Room,
    pace: Pace,
    closing: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Socket {
    pub(super) fn new(link: Link, port: &Port) -> Self {
        Self {
            input: BytesMut::new(),
            out: Writer::new(Protocol::default()),
            link,
            dismissal: None,
            is_known: false,
            loan: None,
            sent: 0,
            discarded: 0,
            read_bytes: READ_BYTES,
            pile_bytes: PILE_BYTES,
            input_ended_at: None,
            room: Room::default(),
            pace: Pace::default(),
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
        self.unsent_bytes() < SEND_BYTES || self.input.len() >= self.pile_bytes
    }

    /// Takes the sizes of the last few requests and of their replies as a guess for the next ones.
    pub(super) fn note_answered(&mut self, port: &Port, request_bytes: usize, reply_bytes: usize) {
        let most_bytes = if reply_bytes > request_bytes { port.memory.limit_bytes / 2 } else { 0 };
        self.pile_bytes = most_bytes.max(PILE_BYTES);
    }

    /// How many bytes of replies there have been.
    pub(super) fn reply_bytes(&self) -> usize {
        self.discarded + self.out.bytes().len()
    }

    /// Sends what the socket takes without waiting.
    pub(super) fn try_send(&mut self) -> io::Result<()> {
        if self.is_sending() {
            let sent = self.link.try_send(&self.out.bytes()[self.sent..])?;
            self.pace.note_moved(sent);
            self.note_sent(sent);
        }
        Ok(())
    }

    fn note_sent(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.sent >= self.unsent_bytes() {
            self.discarded += self.sent;
            self.out.discard(std::mem::take(&mut self.sent));
        }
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

    /// Waits until more of a reply may be added. It can be dropped and begun again.
    pub(super) async fn make_room(&mut self, port: &Port) -> Result<(), End> {
        let inside_reply = |end| if matches!(end, End::Closed) { end } else { End::Overwhelmed };
        loop {
            self.try_send()?;
            let bytes = self.input.len() + self.unsent_bytes();
            self.hold(port, bytes).await.map_err(inside_reply)?;
            if self.may_answer() {
                return Ok(());
            }
            self.wait_at_pace(port, Listening::Meanwhile, false).await.map_err(inside_reply)?;
        }
    }

    /// How much of a request that announces `bytes` is made room for.
    fn believed(&self, bytes: usize) -> usize {
        if self.input.len() < EARNEST_BYTES { 0 } else { bytes }
    }

    /// Takes or returns shared memory for its buffers, for a request that will take
    /// `expected_bytes`, and for `other_bytes`.
    pub(super) async fn pay(
        &mut self,
        port: &Port,
        expected_bytes: usize,
        other_bytes: usize,
    ) -> Result<(), End> {
        let request_bytes = self.input.len().max(self.believed(expected_bytes));
        let bytes = request_bytes + self.unsent_bytes() + other_bytes;
        if bytes > OWN_BYTES {
            return Box::pin(self.hold(port, bytes)).await;
        }
        self.pace = Pace::default();
        if self.room.bytes > 0 {
            self.input = BytesMut::from(&self.input[..]);
            self.out.shrink();
            self.room = Room::default();
        }
        Ok(())
    }

    /// Waits until it may hold `bytes` in all. Its client has to go on reading meanwhile.
    async fn hold(&mut self, port: &Port, bytes: usize) -> Result<(), End> {
        let owed = bytes.saturating_sub(OWN_BYTES);
        let limit = if self.is_known { port.memory.limit_bytes } else { 0 };
        if owed <= self.room.bytes {
            return Ok(());
        } else if owed > limit {
            return Err(End::Refused(Refusal::new(format_args!(
                "more than {} bytes of requests and replies are waiting; read the replies sooner",
                limit.max(OWN_BYTES)
            ))));
        }
        let more = owed.next_multiple_of(OWN_BYTES).min(limit) - self.room.bytes;
        let mut grant = pin!(port.memory.grant(more));
        let grant = loop {
            let is_sending = self.is_sending();
            tokio::select! {
                biased;
                grant = &mut grant => break grant,
                sent = self.wait_at_pace(port, Listening::No, true), if is_sending => sent?,
            }
        };
        self.room.add(grant);
        Ok(())
    }

    /// Waits until it has received more, or has sent more.
    pub(super) async fn wait(&mut self, port: &Port, expected_bytes: usize) -> Result<(), End> {
        let listening = Listening::ForRequest(self.believed(expected_bytes));
        match self.room.bytes {
            0 => self.exchange(listening).await.map(drop),
            _ => Box::pin(self.wait_at_pace(port, listening, false)).await,
        }
    }

    /// Like [`Self::wait`], for a connection that is ended if its client stalls.
    async fn wait_at_pace(
        &mut self,
        port: &Port,
        listening: Listening,
        wants_memory: bool,
    ) -> Result<(), End> {
        loop {
            let is_in_the_way = ((wants_memory || self.room.bytes > 0) && port.memory.is_wanted())
                || self.loan.as_ref().is_some_and(|loan| loan.pool.is_wanted());
            if self.pace.has_stalled(is_in_the_way) {
                return Err(End::Refused(Refusal::new("a large request or reply has stalled")));
            }
            let began = Instant::now();
            let moved = timeout(PACE_INTERVAL, self.exchange(listening)).await.ok().transpose()?;
            self.pace.note_waited(began.elapsed().min(PACE_INTERVAL));
            if let Some(bytes) = moved {
                self.pace.note_moved(bytes);
                return Ok(());
            }
        }
    }

    /// Resolves if the client goes, or is dismissed, while a long command is under way.
    pub(super) async fn until_abandoned(&mut self) {
        loop {
            let listens = self.input_ended_at.is_none() && self.input.len() < EARNEST_BYTES;
            let listening = if listens { Listening::Meanwhile } else { Listening::No };
            let ended_at = self.input_ended_at;
            let grace = async {
                match ended_at {
                    Some(ended_at) => sleep_until(ended_at + HALF_CLOSED_GRACE).await,
                    None => pending().await,
                }
            };
            tokio::select! {
                moved = self.exchange(listening) => if moved.is_err() { return },
                () = grace => return,
            }
        }
    }

    pub(super) fn check_dismissal(&mut self) -> Result<(), End> {
        poll_dismissal(&mut self.dismissal, &mut Context::from_waker(Waker::noop()))
    }

    /// Sends or receives some bytes, and returns how many.
    async fn exchange(&mut self, listening: Listening) -> Result<usize, End> {
        let (is_sending, has_input_ended) = (self.is_sending(), self.input_ended_at.is_some());
        let expected_bytes = match listening {
            Listening::No => None,
            _ if has_input_ended && is_sending => None,
            _ if has_input_ended => return Err(End::Closed),
            Listening::ForRequest(bytes) => Some(bytes),
            Listening::Meanwhile => Some(0),
        };
        let is_idle =
            matches!(listening, Listening::ForRequest(_)) && !is_sending && self.input.is_empty();
        if let Some(bytes) = expected_bytes {
            self.make_space(bytes);
        }
        poll_fn(|cx| {
            poll_dismissal(&mut self.dismissal, cx)?;
            if is_sending
                && let Poll::Ready(sent) =
                    self.link.poll_send(cx, &self.out.bytes()[self.sent..])?
            {
                self.note_sent(sent);
                return Poll::Ready(Ok(sent));
            }
            if is_idle && self.closing.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Err(End::Closed));
            } else if expected_bytes.is_none() {
                return Poll::Pending;
            }
            let received = std::task::ready!(self.link.poll_receive(cx, &mut self.input))?;
            self.input_ended_at = (received == 0).then(Instant::now);
            self.read_bytes = if received < READ_BYTES { READ_BYTES } else { BUSY_READ_BYTES };
            Poll::Ready(Ok(received))
        })
        .await
    }

    /// A large request is given its whole length at once, so that its end is not moved to a
    /// buffer of twice the size.
    fn make_space(&mut self, expected_bytes: usize) {
        let lacking = expected_bytes.saturating_sub(self.input.len());
        if lacking == 0 {
            self.input.reserve(self.read_bytes);
        } else if self.input.capacity() < expected_bytes {
            self.input.reserve(lacking + BUSY_READ_BYTES);
        }
    }

    /// Sends what is left. To close with unread input would reset the connection, and the client
    /// could lose that.
    pub(super) async fn close(mut self) {
        (self.input, self.loan) = (BytesMut::new(), None);
        // Others must not wait for the farewell of a client that has stalled.
        if self.unsent_bytes() <= OWN_BYTES {
            self.out.shrink();
            self.room = Room::default();
        } else if self.pace.has_stalled(true) {
            return;
        }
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

fn poll_dismissal(dismissal: &mut Option<Dismissal>, cx: &mut Context<'_>) -> Result<(), End> {
    match dismissal.as_mut().map(|dismissal| dismissal.as_mut().poll(cx)) {
        Some(Poll::Ready(())) => Err(End::Dismissed),
        _ => Ok(()),
    }
}
