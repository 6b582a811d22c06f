//! One client's requests, answered in order.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use atoll_cache::{Source, WARM_KEYS};
use atoll_placement::Place;
use atoll_resp::{Command, Kind, Limits, OnConnection, Refusal};
use atoll_server::access::Caller;
use bytes::{Buf, BytesMut};
use tokio::time::Instant;

use super::Server;
use super::backend::Backend;
use super::client::Client;
use super::link::Link;
use super::socket::{End, SEND_BYTES, Socket};
use super::transaction::Transaction;
use crate::objects::check_rights;

/// Until it has authenticated, a client can make the node hold little.
const STRANGERS_LIMITS: Limits =
    Limits { arguments: 10, bulk_bytes: 16 << 10, request_bytes: 64 << 10 };
/// The most of a pipeline that runs at once.
const PIPELINE_BYTES: usize = 256 << 10;
/// A request of this length keeps the buffer that it came in. A shorter one is copied out of it.
const UNCOPIED_BYTES: usize = 1 << 20;
/// Short requests that have arrived together are copied into one allocation of up to this size.
const SHARED_COPY_BYTES: usize = 4 << 10;
/// What each argument of a request takes beside its bytes, from the parser to the batch.
const ARGUMENT_BYTES: usize = 112;
/// A connection lets other tasks run after it has run commands for this long.
const TIME_SLICE: Duration = Duration::from_millis(1);

pub(super) struct Connection<B> {
    pub(super) server: Arc<Server>,
    pub(super) backend: B,
    pub(super) socket: Socket,
    pub(super) client: Client,
    pub(super) transaction: Transaction,
    parser: atoll_resp::Parser,
    /// Commands that wait to share appends. The first one writes.
    pipeline: Vec<Command>,
    pipeline_bytes: usize,
    /// Reads that have been answered from memory, and not counted yet.
    hits: u64,
    /// Whether anything was written since the socket was last read.
    pub(super) has_written: bool,
    /// Whether a write has failed that may yet take effect. It could overtake any later command, so
    /// the connection ends after its reply.
    pub(super) is_in_doubt: bool,
    slice_began: Instant,
}

enum Next {
    Command(Result<Command, Refusal>),
    /// No whole request is left.
    Starved,
    /// There are enough replies to send.
    Full,
}

impl<B: Backend> Connection<B> {
    pub(super) fn new(server: Arc<Server>, backend: B, link: Link, id: i64) -> Self {
        Self {
            client: Client::new(id, Caller::at(link.client_ip())),
            socket: Socket::new(link, &server.port),
            server,
            backend,
            transaction: Transaction::default(),
            parser: atoll_resp::Parser::default(),
            pipeline: Vec::new(),
            pipeline_bytes: 0,
            hits: 0,
            has_written: false,
            is_in_doubt: false,
            slice_began: Instant::now(),
        }
    }

    /// One that `lacks_tls` is only told so.
    pub(super) async fn run(mut self, lacks_tls: bool) {
        let port = self.server.port.clone();
        port.connections.inc();
        self.log_out();
        let Err(end) = match lacks_tls {
            true => Err(End::Refused(Refusal::new("this port needs TLS"))),
            false => self.converse().await,
        };
        port.refusals.inc_by(u64::from(!matches!(end, End::Closed)));
        match end {
            End::Refused(refusal) => self.socket.out.error(&refusal),
            End::Dismissed => {
                let refusal = self.why_dismissed();
                self.socket.out.error(&refusal);
            }
            End::Closed | End::Overwhelmed => {}
        }
        self.transaction = Transaction::default();
        Box::pin(self.socket.close()).await;
        port.connections.dec();
    }

    async fn converse(&mut self) -> Result<Infallible, End> {
        loop {
            let is_starved = self.socket.may_answer() && self.answer_some().await?;
            self.socket.try_send()?;
            let (port, expected_bytes) = (&self.server.port, self.parser.expected_bytes());
            let weight_bytes = expected_bytes + ARGUMENT_BYTES * self.parser.arguments();
            let weight_bytes = weight_bytes.min(port.limits.request_bytes);
            self.socket.pay(port, weight_bytes, self.transaction.bytes()).await?;
            match is_starved || !self.socket.may_answer() {
                true => self.socket.wait(port, expected_bytes).await?,
                false => tokio::task::yield_now().await,
            }
        }
    }

    /// Answers requests until there are enough replies to send. Returns whether it ran out first.
    async fn answer_some(&mut self) -> Result<bool, End> {
        if self.socket.input.is_empty() {
            return Ok(true);
        }
        self.renew_rights()?;
        let (began, enough_bytes) = (Instant::now(), self.socket.unsent_bytes() + SEND_BYTES);
        self.slice_began = began;
        let mut copies = BytesMut::new();
        let ending = loop {
            match self.next(enough_bytes, &mut copies) {
                Ok(Next::Command(Ok(command))) if self.may_join_pipeline(&command) => {
                    self.pipeline_bytes += command.weight_bytes();
                    self.pipeline.push(command);
                    if self.pipeline_bytes > PIPELINE_BYTES || self.transaction.is_watching() {
                        self.end_pipeline().await?;
                    }
                }
                Ok(Next::Command(command)) => {
                    if let Err(end) = Box::pin(self.answer(command)).await {
                        break Err(end);
                    }
                }
                other => break other.map(|next| matches!(next, Next::Starved)),
            }
        };
        self.end_pipeline().await?;
        self.socket.loan = None;
        let port = &self.server.port;
        port.metrics.count_reads(Source::Local, std::mem::take(&mut self.hits));
        let seconds = match std::mem::take(&mut self.has_written) {
            true => &port.write_seconds,
            false => &port.read_seconds,
        };
        if self.socket.unsent_bytes() + SEND_BYTES != enough_bytes {
            seconds.observe(began.elapsed().as_secs_f64());
        }
        ending
    }

    /// Comes before each command but a hit. One that finds all it needs in memory never waits, so a
    /// pipeline of them would keep its thread from all other clients.
    pub(super) async fn begin_command(&mut self) -> Result<(), End> {
        self.socket.loan = None;
        if self.slice_began.elapsed() > TIME_SLICE {
            tokio::task::yield_now().await;
            self.slice_began = Instant::now();
        }
        self.socket.check_dismissal()
    }

    /// An edit of its user's rights reaches an open connection.
    fn renew_rights(&mut self) -> Result<(), End> {
        let rights = &self.backend.reader().rights;
        if rights.are_withdrawn() {
            self.backend.confine(self.server.port.credentials.renew(rights).ok_or(End::Dismissed)?);
        }
        Ok(())
    }

    /// Answers the hits that come first, and returns what follows them.
    fn next(&mut self, enough_bytes: usize, copies: &mut BytesMut) -> Result<Next, End> {
        let may_hit = self.pipeline.is_empty() && self.is_free();
        while self.socket.unsent_bytes() < enough_bytes {
            if self.socket.input.is_empty() {
                return Ok(Next::Starved);
            }
            if may_hit && self.answer_hits() {
                continue;
            }
            let limits =
                if self.socket.is_known { &self.server.port.limits } else { &STRANGERS_LIMITS };
            let broken =
                |error| End::Refused(Refusal::new(format_args!("Protocol error: {error}")));
            let Some(frame) = self.parser.parse(&self.socket.input, limits).map_err(broken)? else {
                return Ok(Next::Starved);
            };
            let (length, name) = (frame.length, frame.arguments().next());
            // A web page can make a browser send a request here, with commands as its body.
            if name.is_some_and(|n| {
                n.eq_ignore_ascii_case(b"post") || n.eq_ignore_ascii_case(b"host:")
            }) {
                return Err(End::Refused(Refusal::new("this port does not speak HTTP")));
            }
            let command = if length < UNCOPIED_BYTES {
                if copies.capacity() < length {
                    // A command that is queued is kept for long, so it shares no memory.
                    let most_bytes = if self.transaction.is_open() { 0 } else { SHARED_COPY_BYTES };
                    *copies = BytesMut::with_capacity(
                        self.socket.input.len().min(most_bytes).max(length),
                    );
                }
                let command = name.map(|_| Command::of(frame, copies));
                self.socket.input.advance(length);
                command
            } else {
                let (places, rest) = (frame.places(), BytesMut::from(&self.socket.input[length..]));
                let request = std::mem::replace(&mut self.socket.input, rest).freeze();
                Some(Command::new(places.into_iter().map(|place| request.slice(place)).collect()))
            };
            if let Some(command) = command {
                return Ok(Next::Command(command.and_then(with_valid_keys)));
            }
        }
        Ok(Next::Full)
    }

    /// Answers a few `GET`s from memory. Returns whether there were any.
    fn answer_hits(&mut self) -> bool {
        let Socket { input, out, .. } = &mut self.socket;
        let (mut keys, mut ends, mut count) = ([&[][..]; WARM_KEYS], [0; WARM_KEYS], 0);
        for get in self.parser.gets(input).take(WARM_KEYS) {
            (keys[count], ends[count]) = get;
            count += 1;
        }
        let hits = self.backend.answer_gets(&keys[..count], out, out.bytes().len() + SEND_BYTES);
        self.hits += hits as u64;
        ends[..hits].last().inspect(|end| input.advance(**end)).is_some()
    }

    /// Whether a command with keys runs now.
    fn is_free(&self) -> bool {
        self.socket.is_known && !self.transaction.is_open() && self.server.loading().is_none()
    }

    fn may_join_pipeline(&self, command: &Command) -> bool {
        self.is_free()
            && (command.writes() || (command.reads() && !self.pipeline.is_empty()))
            && check_rights(&self.backend.reader().rights, command).is_ok()
    }

    async fn end_pipeline(&mut self) -> Result<(), End> {
        self.pipeline_bytes = 0;
        let commands = std::mem::take(&mut self.pipeline);
        if commands.is_empty() { Ok(()) } else { Box::pin(self.run_pipeline(commands)).await }
    }

    /// Answers a command that shares no append.
    async fn answer(&mut self, command: Result<Command, Refusal>) -> Result<(), End> {
        use OnConnection::{Auth, Discard, Exec, Hello, Multi, Quit, Reset, Watch};
        self.end_pipeline().await?;
        self.begin_command().await?;
        let command = match command.and_then(|command| self.admit(command)) {
            Ok(command) => command,
            Err(refusal) => {
                self.socket.out.error(&self.transaction.refuse(refusal));
                return Ok(());
            }
        };
        match command.spec.kind {
            Kind::Connection(Quit) => {
                self.socket.out.ok();
                return Err(End::Closed);
            }
            Kind::Connection(Exec) => self.exec().await?,
            Kind::Connection(Watch) => self.watch(&command).await?,
            Kind::Connection(which @ (Discard | Multi | Reset)) => {
                self.answer_here(which, &command)
            }
            _ if self.transaction.is_open() => {
                let max_bytes = self.server.port.limits.bulk_bytes;
                self.transaction.queue(command, max_bytes, &mut self.socket.out);
            }
            Kind::Connection(which @ (Auth | Hello)) => {
                let guesses = self.server.port.credentials.guesses();
                self.client.turn = guesses.turn(&self.client.caller, None).await;
                self.answer_here(which, &command);
                self.client.turn = None;
            }
            Kind::Connection(which) => self.answer_here(which, &command),
            _ => self.run_alone(command).await?,
        }
        self.check_doubt()
    }

    pub(super) fn check_doubt(&self) -> Result<(), End> {
        if self.is_in_doubt { Err(End::Closed) } else { Ok(()) }
    }

    fn admit(&self, command: Command) -> Result<Command, Refusal> {
        use OnConnection::{Auth, Hello, Ping, Quit, Reset};
        let kind = command.spec.kind;
        if !self.socket.is_known && !matches!(kind, Kind::Connection(Auth | Hello | Quit | Reset)) {
            return Err(Refusal::fixed("NOAUTH Authentication required."));
        }
        // A `WATCH` that is refused must also spoil the `EXEC` after it, which it does itself.
        if !matches!(kind, Kind::Connection(_)) {
            check_rights(&self.backend.reader().rights, &command).map_err(|e| Refusal::from(&e))?;
        }
        // Health checks send `PING` to learn just this.
        let needs_data = !matches!(kind, Kind::Connection(which) if which != Ping);
        match self.server.loading().filter(|_| needs_data) {
            Some(why) => Err(Refusal::coded("LOADING", format_args!("Atoll is starting: {why}"))),
            None => Ok(command),
        }
    }
}

fn with_valid_keys(command: Command) -> Result<Command, Refusal> {
    command.keys().try_for_each(|key| Place::of(key).map(drop)).map_err(Refusal::new)?;
    Ok(command)
}
