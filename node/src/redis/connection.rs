//! One client's requests, answered in order.

use std::sync::Arc;

use atoll_api::internal::Record;
use atoll_placement::{Address, Place};
use atoll_resp::{Command, Kind, Limits, OnConnection, Refusal, Replies};
use bytes::Buf;
use futures::TryStreamExt;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::Server;
use super::backend::Backend;
use super::client::Client;
use super::socket::{End, SEND_BYTES, Socket};
use super::transaction::Transaction;
use crate::cache::Source;
use crate::error::Error;
use crate::objects::{Batch, Found, Terms, Work, size};

/// Until it has authenticated, a client can make the node hold little.
const STRANGERS_LIMITS: Limits =
    Limits { arguments: 10, bulk_bytes: 16 << 10, request_bytes: 64 << 10 };
/// The most of a pipeline that runs at once.
const PIPELINE_BYTES: usize = 256 << 10;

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
}

enum Next {
    Command(Result<Command, Refusal>),
    /// No whole request is left.
    Starved,
    /// There are enough replies to send.
    Full,
}

impl<B: Backend> Connection<B> {
    pub(super) fn new(server: Arc<Server>, backend: B, stream: TcpStream, id: i64) -> Self {
        Self {
            socket: Socket::new(stream, &server.port),
            client: Client::new(id, &server.port.credentials),
            server,
            backend,
            transaction: Transaction::default(),
            parser: atoll_resp::Parser::default(),
            pipeline: Vec::new(),
            pipeline_bytes: 0,
            hits: 0,
            has_written: false,
        }
    }

    pub(super) async fn run(mut self) {
        let port = self.server.port.clone();
        port.connections.inc();
        if let Err(End::Refused(refusal)) = self.converse().await {
            port.refusals.inc();
            self.socket.out.error(&refusal);
        }
        Box::pin(self.socket.close()).await;
        port.connections.dec();
    }

    async fn converse(&mut self) -> Result<(), End> {
        loop {
            let is_starved = self.socket.may_answer() && self.answer_some().await?;
            self.socket.try_send()?;
            let (port, expected_bytes) = (&self.server.port, self.parser.expected_bytes());
            self.socket.pay(port, expected_bytes, self.transaction.bytes()).await?;
            match is_starved || !self.socket.may_answer() {
                true => self.socket.wait(expected_bytes).await?,
                false => tokio::task::coop::consume_budget().await,
            }
        }
    }

    /// Answers requests until there are enough replies to send. Returns whether it ran out first.
    async fn answer_some(&mut self) -> Result<bool, End> {
        if self.socket.input.is_empty() {
            return Ok(true);
        }
        let (began, enough_bytes) = (Instant::now(), self.socket.unsent_bytes() + SEND_BYTES);
        let ending = loop {
            match self.next(enough_bytes) {
                Ok(Next::Command(Ok(command))) if self.may_join_pipeline(&command) => {
                    self.pipeline_bytes += command.weight_bytes();
                    self.pipeline.push(command);
                    if self.pipeline_bytes > PIPELINE_BYTES || self.transaction.is_watching() {
                        Box::pin(self.run_pipeline()).await?;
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
        if !self.pipeline.is_empty() {
            Box::pin(self.run_pipeline()).await?;
        }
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

    /// Answers the hits that come first, and returns what follows them.
    fn next(&mut self, enough_bytes: usize) -> Result<Next, End> {
        let limits =
            if self.client.is_known { &self.server.port.limits } else { &STRANGERS_LIMITS };
        let may_hit = self.pipeline.is_empty() && self.is_free();
        while self.socket.unsent_bytes() < enough_bytes {
            let Socket { input, out, .. } = &mut self.socket;
            let broken =
                |error| End::Refused(Refusal::new(format_args!("Protocol error: {error}")));
            let Some(frame) = self.parser.parse(input, limits).map_err(broken)? else {
                return Ok(Next::Starved);
            };
            let (length, mut args) = (frame.length, frame.arguments());
            let command = match (args.next(), args.next(), args.len()) {
                (None, ..) => None,
                (Some(name), Some(key), 0)
                    if may_hit
                        && name.eq_ignore_ascii_case(b"get")
                        && self.backend.answer_get(key, out) =>
                {
                    self.hits += 1;
                    None
                }
                // A web page can make a browser send a request here, with commands as its body.
                (Some(name), ..)
                    if name.eq_ignore_ascii_case(b"post")
                        || name.eq_ignore_ascii_case(b"host:") =>
                {
                    return Err(End::Refused(Refusal::new("this port does not speak HTTP")));
                }
                _ => Some(Command::of(frame).and_then(with_valid_keys)),
            };
            drop(args);
            input.advance(length);
            if let Some(command) = command {
                return Ok(Next::Command(command));
            }
        }
        Ok(Next::Full)
    }

    /// Whether a command with keys runs now.
    fn is_free(&self) -> bool {
        self.client.is_known && !self.transaction.is_open() && self.server.loading().is_none()
    }

    fn may_join_pipeline(&self, command: &Command) -> bool {
        self.is_free() && (command.writes() || (command.reads() && !self.pipeline.is_empty()))
    }

    async fn run_pipeline(&mut self) -> Result<(), End> {
        let mut commands = std::mem::take(&mut self.pipeline);
        let Some(last_write) = commands.iter().rposition(Command::writes) else { return Ok(()) };
        let reads = commands.split_off(last_write + 1);
        let (count, unborn) = (commands.len(), self.transaction.unborn_among(&commands));
        (self.pipeline_bytes, self.has_written) = (0, true);
        let result = self.backend.execute(Work::Pipeline(commands, self.terms())).await;
        self.reply(result, count);
        self.transaction.note_births(self.backend.reader(), unborn).await;
        for read in reads {
            self.socket.make_room(&self.server.port).await?;
            self.read(read).await?;
        }
        Ok(())
    }

    /// Answers a command that shares no append.
    async fn answer(&mut self, command: Result<Command, Refusal>) -> Result<(), End> {
        use OnConnection::{Discard, Exec, Multi, Quit, Reset, Watch};
        self.run_pipeline().await?;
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
            Kind::Connection(Exec) => self.exec().await,
            Kind::Connection(Watch) => self.watch(&command).await,
            Kind::Connection(which @ (Discard | Multi | Reset)) => {
                self.answer_here(which, &command)
            }
            _ if self.transaction.is_open() => {
                let max_bytes = self.server.port.limits.bulk_bytes;
                self.transaction.queue(command, max_bytes, &mut self.socket.out);
            }
            Kind::Connection(which) => self.answer_here(which, &command),
            Kind::Read(_) => self.read(command).await?,
            Kind::Write(_) | Kind::Store(_) => self.run_alone(command).await,
        }
        Ok(())
    }

    fn admit(&self, command: Command) -> Result<Command, Refusal> {
        use OnConnection::{Auth, Hello, Ping, Quit, Reset};
        let kind = command.spec.kind;
        if !self.client.is_known && !matches!(kind, Kind::Connection(Auth | Hello | Quit | Reset)) {
            return Err(Refusal::fixed("NOAUTH Authentication required."));
        }
        // Health checks send `PING` to learn just this.
        let needs_data = !matches!(kind, Kind::Connection(which) if which != Ping);
        match self.server.loading().filter(|_| needs_data) {
            Some(why) => Err(Refusal::coded("LOADING", format_args!("Atoll is starting: {why}"))),
            None => Ok(command),
        }
    }

    pub(super) async fn run_alone(&mut self, command: Command) {
        let result = self.run_batch(vec![command], Vec::new()).await;
        self.reply(result, 1);
    }

    pub(super) async fn run_batch(
        &mut self,
        commands: Vec<Command>,
        watched: Vec<crate::objects::Read>,
    ) -> Result<Option<Replies>, Error> {
        let batch = Batch::new(commands, watched, self.terms())?;
        self.has_written |= batch.writes();
        self.backend.execute(Work::Batch(batch)).await
    }

    async fn read(&mut self, command: Command) -> Result<(), End> {
        if command.keys().count() > 1 {
            self.run_alone(command).await;
            return Ok(());
        }
        let (is_get, reader) = (command.spec.name == "get", self.backend.reader());
        let find = async {
            let address = Address::of(&command.args[1])?;
            let found = reader.find(&address).await?;
            Ok((address, found, Batch::new(vec![command], Vec::new(), self.terms())?))
        };
        let result = match find.await {
            Ok((address, Found { record: Some(record), source }, _))
                if is_get && record.blob.is_some() =>
            {
                return self.stream(&address, &record, source).await;
            }
            Ok((_, found, batch)) => reader.run_on(&batch, found).await,
            Err(error) => Err(error),
        };
        self.reply(result, 1);
        Ok(())
    }

    /// Answers with a large value, a chunk at a time.
    async fn stream(
        &mut self,
        address: &Address,
        record: &Record,
        mut source: Source,
    ) -> Result<(), End> {
        let (reader, port, socket) = (self.backend.reader(), &self.server.port, &mut self.socket);
        let parts = async { reader.stream_range(address, record, 0..size(record)) };
        let mut parts = std::pin::pin!(futures::TryFutureExt::try_flatten_stream(parts));
        let mut has_begun = false;
        loop {
            match parts.try_next().await {
                Ok(Some(part)) => {
                    if !std::mem::replace(&mut has_begun, true) {
                        socket.out.bulk_header(size(record) as usize);
                    }
                    source = source.max(part.source);
                    for piece in part.bytes.chunks(SEND_BYTES) {
                        socket.out.raw(piece);
                        // No error can be sent inside a string.
                        socket.make_room(port).await.map_err(|_| End::Closed)?;
                    }
                }
                Ok(None) => break socket.out.raw(b"\r\n"),
                Err(error) => {
                    port.metrics.count_failure(&error);
                    if has_begun {
                        return Err(End::Closed);
                    }
                    socket.out.error(&Refusal::new(error));
                    return Ok(());
                }
            }
        }
        port.metrics.count_read(source);
        Ok(())
    }

    /// Passes on the replies to so many commands, or gives each the error.
    pub(super) fn reply(&mut self, result: Result<Option<Replies>, Error>, count: usize) {
        match result {
            Ok(replies) => self.socket.out.raw(&replies.unwrap_or_default().bytes),
            Err(error) => {
                self.server.port.metrics.count_failure(&error);
                let refusal = Refusal::new(error);
                (0..count).for_each(|_| self.socket.out.error(&refusal));
            }
        }
    }

    fn terms(&self) -> Terms {
        Terms { protocol: self.socket.out.protocol, max_bytes: self.server.port.limits.bulk_bytes }
    }
}

fn with_valid_keys(command: Command) -> Result<Command, Refusal> {
    command.keys().try_for_each(|key| Place::of(key).map(drop)).map_err(Refusal::new)?;
    Ok(command)
}
