//! One client's requests, answered in order.

use std::convert::Infallible;
use std::sync::Arc;

use atoll_cache::{Source, WARM_KEYS};
use atoll_engine::batch::Terms;
use atoll_placement::Place;
use atoll_resp::{Command, Kind, Limits, OnConnection, Refusal, Replies};
use atoll_server::access::Caller;
use bytes::{Buf, BytesMut};
use tokio::time::Instant;

use super::backend::Backend;
use super::client::{Client, LocalCommands, log_out, why_dismissed};
use super::link::Link;
use super::port::Server;
use super::responder::Responder;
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

pub(super) struct Connection<B> {
    responder: Responder<B>,
    client: Client,
    transaction: Transaction,
    parser: atoll_resp::Parser,
    /// Commands that wait to share appends. The first one writes.
    pipeline: Vec<Command>,
    pipeline_bytes: usize,
    /// The next pipeline is likely to have as many commands.
    last_pipeline_length: usize,
    /// Reads that have been answered from memory, and not counted yet.
    hits: u64,
    /// The size of the requests that have been taken since the socket was last told.
    taken_bytes: usize,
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
            responder: Responder::new(server, backend, link),
            transaction: Transaction::default(),
            parser: atoll_resp::Parser::default(),
            pipeline: Vec::new(),
            pipeline_bytes: 0,
            last_pipeline_length: 0,
            hits: 0,
            taken_bytes: 0,
        }
    }

    /// Serves the connection to its end. A client that `lacks_tls` is only told so.
    pub(super) async fn run(mut self, lacks_tls: bool) {
        let port = self.responder.server.port.clone();
        port.connections.inc();
        log_out(&mut self.responder);
        let Err(end) = match lacks_tls {
            true => Err(End::Refused(Refusal::new("this port needs TLS"))),
            false => self.converse().await,
        };
        port.refusals.inc_by(u64::from(!matches!(end, End::Closed)));
        match end {
            End::Refused(refusal) => self.responder.socket.out.error(&refusal),
            End::Dismissed => {
                let refusal = why_dismissed(&self.responder);
                self.responder.socket.out.error(&refusal);
            }
            End::Closed | End::Overwhelmed => {}
        }
        self.transaction = Transaction::default();
        Box::pin(self.responder.socket.close()).await;
        port.connections.dec();
    }

    async fn converse(&mut self) -> Result<Infallible, End> {
        loop {
            let is_starved = self.responder.socket.may_answer() && self.answer_some().await?;
            self.responder.socket.try_send()?;
            let (port, expected_bytes) =
                (&self.responder.server.port, self.parser.expected_bytes());
            let weight_bytes = expected_bytes + ARGUMENT_BYTES * self.parser.arguments();
            let weight_bytes = weight_bytes.min(port.limits.request_bytes);
            self.responder.socket.pay(port, weight_bytes, self.transaction.bytes()).await?;
            match is_starved || !self.responder.socket.may_answer() {
                true => self.responder.socket.wait(port, expected_bytes).await?,
                false => tokio::task::yield_now().await,
            }
        }
    }

    /// Answers requests until there are enough replies to send. Returns whether it ran out first.
    async fn answer_some(&mut self) -> Result<bool, End> {
        if self.responder.socket.input.is_empty() {
            return Ok(true);
        }
        self.renew_rights()?;
        let (began, enough_bytes) =
            (Instant::now(), self.responder.socket.unsent_bytes() + SEND_BYTES);
        self.responder.slice_began = began;
        let (mut copies, replied_before) = (BytesMut::new(), self.responder.socket.reply_bytes());
        let ending = loop {
            match self.next(enough_bytes, &mut copies) {
                Ok(Next::Command(Ok(command))) if self.may_join_pipeline(&command) => {
                    self.pipeline_bytes += command.weight_bytes();
                    if self.pipeline.is_empty() {
                        self.pipeline.reserve_exact(self.last_pipeline_length);
                    }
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
        self.responder.socket.loan = None;
        let port = &self.responder.server.port;
        let reply_bytes = self.responder.socket.reply_bytes() - replied_before;
        self.responder.socket.note_answered(
            port,
            std::mem::take(&mut self.taken_bytes),
            reply_bytes,
        );
        port.metrics.count_reads(Source::Local, std::mem::take(&mut self.hits));
        let seconds = match std::mem::take(&mut self.responder.has_written) {
            true => &port.write_seconds,
            false => &port.read_seconds,
        };
        if self.responder.socket.unsent_bytes() + SEND_BYTES != enough_bytes {
            seconds.observe(began.elapsed().as_secs_f64());
        }
        ending
    }

    /// An edit of its user's rights reaches an open connection.
    fn renew_rights(&mut self) -> Result<(), End> {
        let rights = &self.responder.backend.reader().rights;
        if rights.are_withdrawn() {
            self.responder.backend.confine(
                self.responder.server.port.credentials.renew(rights).ok_or(End::Dismissed)?,
            );
        }
        Ok(())
    }

    /// Answers the hits that come first, and returns what follows them.
    fn next(&mut self, enough_bytes: usize, copies: &mut BytesMut) -> Result<Next, End> {
        let may_hit = self.pipeline.is_empty() && self.is_free();
        while self.responder.socket.unsent_bytes() < enough_bytes {
            if self.responder.socket.input.is_empty() {
                return Ok(Next::Starved);
            }
            if may_hit && self.answer_hits() {
                continue;
            }
            let limits = if self.responder.socket.is_known {
                &self.responder.server.port.limits
            } else {
                &STRANGERS_LIMITS
            };
            let broken =
                |error| End::Refused(Refusal::new(format_args!("Protocol error: {error}")));
            let Some(frame) =
                self.parser.parse(&self.responder.socket.input, limits).map_err(broken)?
            else {
                return Ok(Next::Starved);
            };
            let (length, name) = (frame.length, frame.arguments().next());
            self.taken_bytes += length;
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
                        self.responder.socket.input.len().min(most_bytes).max(length),
                    );
                }
                let command = name.map(|_| Command::of(frame, copies));
                self.responder.socket.input.advance(length);
                command
            } else {
                let (places, rest) =
                    (frame.places(), BytesMut::from(&self.responder.socket.input[length..]));
                let request = std::mem::replace(&mut self.responder.socket.input, rest).freeze();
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
        let Responder { backend, socket: Socket { input, out, .. }, .. } = &mut self.responder;
        let (mut keys, mut ends, mut count) = ([&[][..]; WARM_KEYS], [0; WARM_KEYS], 0);
        for get in self.parser.gets(input).take(WARM_KEYS) {
            (keys[count], ends[count]) = get;
            count += 1;
        }
        let hits = backend.answer_gets(&keys[..count], out, out.bytes().len() + SEND_BYTES);
        self.hits += hits as u64;
        let bytes = ends[..hits].last().copied().unwrap_or_default();
        input.advance(bytes);
        self.taken_bytes += bytes;
        hits > 0
    }

    /// Whether a command with keys runs now.
    fn is_free(&self) -> bool {
        self.responder.socket.is_known
            && !self.transaction.is_open()
            && self.responder.server.loading().is_none()
    }

    fn may_join_pipeline(&self, command: &Command) -> bool {
        self.is_free()
            && (command.writes() || (command.reads() && !self.pipeline.is_empty()))
            && check_rights(&self.responder.backend.reader().rights, command).is_ok()
    }

    async fn end_pipeline(&mut self) -> Result<(), End> {
        self.pipeline_bytes = 0;
        let commands = std::mem::take(&mut self.pipeline);
        self.last_pipeline_length = commands.len().max(self.last_pipeline_length / 2);
        if commands.is_empty() {
            Ok(())
        } else {
            Box::pin(self.responder.run_pipeline(commands)).await
        }
    }

    /// Answers a command that shares no append.
    async fn answer(&mut self, command: Result<Command, Refusal>) -> Result<(), End> {
        use OnConnection::{Auth, Discard, Exec, Hello, Multi, Quit, Reset, Watch};
        self.end_pipeline().await?;
        self.responder.begin_command().await?;
        let command = match command.and_then(|command| self.admit(command)) {
            Ok(command) => command,
            Err(refusal) => {
                self.responder.socket.out.error(&self.transaction.refuse(refusal));
                return Ok(());
            }
        };
        match command.spec.kind {
            Kind::Connection(Quit) => {
                self.responder.socket.out.ok();
                return Err(End::Closed);
            }
            Kind::Connection(Exec) => self.exec().await?,
            Kind::Connection(Watch) => {
                self.transaction.watch(&mut self.responder, &command).await?
            }
            Kind::Connection(which @ (Discard | Multi | Reset)) => {
                self.answer_here(which, &command)
            }
            _ if self.transaction.is_open() => {
                let max_bytes = self.responder.server.port.limits.bulk_bytes;
                self.transaction.queue(command, max_bytes, &mut self.responder.socket.out);
            }
            Kind::Connection(which @ (Auth | Hello)) => {
                let guesses = self.responder.server.port.credentials.guesses();
                self.client.turn = guesses.turn(&self.client.caller, None).await;
                self.answer_here(which, &command);
                self.client.turn = None;
            }
            Kind::Connection(which) => self.answer_here(which, &command),
            _ => self.responder.run_alone(command).await?,
        }
        self.responder.check_doubt()
    }

    fn admit(&self, command: Command) -> Result<Command, Refusal> {
        use OnConnection::{Auth, Hello, Ping, Quit, Reset};
        let kind = command.spec.kind;
        if !self.responder.socket.is_known
            && !matches!(kind, Kind::Connection(Auth | Hello | Quit | Reset))
        {
            return Err(Refusal::fixed("NOAUTH Authentication required."));
        }
        // A `WATCH` that is refused must also spoil the `EXEC` after it, which it does itself.
        if !matches!(kind, Kind::Connection(_)) {
            check_rights(&self.responder.backend.reader().rights, &command)
                .map_err(|e| Refusal::from(&e))?;
        }
        // Health checks send `PING` to learn just this.
        let needs_data = !matches!(kind, Kind::Connection(which) if which != Ping);
        match self.responder.server.loading().filter(|_| needs_data) {
            Some(why) => Err(Refusal::coded("LOADING", format_args!("Atoll is starting: {why}"))),
            None => Ok(command),
        }
    }

    /// All commands but those that the connection answers by itself run as one batch.
    async fn exec(&mut self) -> Result<(), End> {
        let (queued, watched) = match self.transaction.take() {
            Ok(taken) => taken,
            Err(refusal) => {
                self.responder.socket.out.error(&refusal);
                return Ok(());
            }
        };
        let batch = queued.iter().filter(|c| !matches!(c.spec.kind, Kind::Connection(_)));
        let batch = Vec::from_iter(batch.cloned());
        let result = match watched {
            Some(watched) => {
                let terms = Terms { is_transaction: true, ..self.responder.terms() };
                self.responder.run_batch(batch, watched, terms).await
            }
            None => Ok(None),
        };
        self.transaction = Transaction::default();
        let Ok(replies) = result else { return self.responder.reply(result, 1).await };
        self.responder.server.port.metrics.count_transaction(replies.is_some());
        let Some(replies) = replies else {
            self.responder.socket.out.no_array();
            return Ok(());
        };
        self.responder.socket.out.array(queued.len());
        let mut replies = Vec::from_iter(Replies::each(&replies)).into_iter();
        for command in &queued {
            let mut reply = None;
            match command.spec.kind {
                Kind::Connection(which) => self.answer_here(which, command),
                _ => reply = replies.next(),
            }
            self.responder
                .socket
                .send(reply.unwrap_or_default(), &self.responder.server.port)
                .await?;
        }
        Ok(())
    }

    /// Answers a command that needs no key.
    fn answer_here(&mut self, which: OnConnection, command: &Command) {
        let Self { responder, client, transaction, .. } = self;
        LocalCommands { responder, client, transaction }.answer(which, command);
    }
}

fn with_valid_keys(command: Command) -> Result<Command, Refusal> {
    command.keys().try_for_each(|key| Place::of(key).map(drop)).map_err(Refusal::new)?;
    Ok(command)
}
