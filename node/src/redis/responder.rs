//! Has a connection's commands run, and passes their replies on as fast as its client reads.

use std::sync::Arc;
use std::time::Duration;

use atoll_cache::Source;
use atoll_core::stored::Record;
use atoll_engine::batch::{Batch, Terms};
use atoll_engine::transaction::Read;
use atoll_placement::Address;
use atoll_resp::{Command, Kind, OnStore, Refusal, Replies};
use atoll_runtime::Error;
use atoll_runtime::pool::{Lane, Reservation};
use bytes::Bytes;
use futures::{TryFutureExt, TryStreamExt};
use tokio::time::{Instant, timeout};

use super::backend::Backend;
use super::link::Link;
use super::memory::{Loan, OWN_BYTES};
use super::port::Server;
use super::socket::{End, SEND_BYTES, Socket};
use crate::objects::{READER_PAUSE, run_on};
use crate::record::{Found, size};

/// A connection lets other tasks run after it has run commands for this long.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// The part of a connection that talks to the node and to the client, and knows nothing of parsing,
/// settings or transactions.
pub(super) struct Responder<B> {
    pub(super) server: Arc<Server>,
    pub(super) backend: B,
    pub(super) socket: Socket,
    /// Whether anything was written since the socket was last read.
    pub(super) has_written: bool,
    /// Whether a write has failed that may yet take effect. It could overtake any later command, so
    /// the connection ends after its reply.
    is_in_doubt: bool,
    pub(super) slice_began: Instant,
}

impl<B: Backend> Responder<B> {
    pub(super) fn new(server: Arc<Server>, backend: B, link: Link) -> Self {
        let socket = Socket::new(link, &server.port);
        Self {
            server,
            backend,
            socket,
            has_written: false,
            is_in_doubt: false,
            slice_began: Instant::now(),
        }
    }

    /// Runs commands that may share appends.
    pub(super) async fn run_pipeline(&mut self, mut commands: Vec<Command>) -> Result<(), End> {
        let Some(last_write) = commands.iter().rposition(Command::writes) else { return Ok(()) };
        let reads = commands.split_off(last_write + 1);
        self.begin_command().await?;
        self.has_written = true;
        let (mut replies, rest) = self.backend.run_pipeline(commands, self.terms()).await;
        self.borrow_for(&mut replies, None);
        self.socket.send(&replies.bytes, &self.server.port).await?;
        drop(replies);
        self.is_in_doubt = rest.is_err();
        self.check_doubt()?;
        for command in rest.into_iter().flatten().chain(reads) {
            self.begin_command().await?;
            Box::pin(self.run_alone(command)).await?;
            self.check_doubt()?;
        }
        Ok(())
    }

    pub(super) async fn run_alone(&mut self, command: Command) -> Result<(), End> {
        if command.reads() && command.keys().count() == 1 {
            return self.read(command).await;
        }
        let result = self.run_batch(vec![command], Vec::new(), self.terms()).await;
        self.reply(result, 1).await
    }

    pub(super) async fn run_batch(
        &mut self,
        commands: Vec<Command>,
        watched: Vec<Read>,
        terms: Terms,
    ) -> Result<Option<Replies>, Error> {
        let has = |which| {
            commands
                .iter()
                .any(|command| matches!(command.spec.kind, Kind::Store(own) if own == which))
        };
        let is_pass = has(OnStore::DbSize) || has(OnStore::Keys);
        let batch = Batch::new(commands, watched, terms);
        let writes = batch.writes();
        self.has_written |= writes;
        let (mut result, pass) = match is_pass {
            true => Box::pin(self.run_pass(batch)).await,
            false => (self.backend.execute(batch).await, None),
        };
        match &mut result {
            Ok(Some(replies)) => self.borrow_for(replies, pass),
            Ok(None) => {}
            Err(error) => self.is_in_doubt |= writes && error.leaves_write_in_doubt(),
        }
        result
    }

    /// Runs a batch that reads the whole store, in its turn, for as long as its client stays.
    async fn run_pass(
        &mut self,
        batch: Batch,
    ) -> (Result<Option<Replies>, Error>, Option<Reservation>) {
        self.socket.loan = None;
        let run = async {
            let pass = self.server.port.passes.reserve(Lane::default(), 1).await;
            (self.backend.execute(batch).await, Some(pass))
        };
        tokio::select! {
            biased;
            () = self.socket.until_abandoned() => {}
            outcome = run => return outcome,
        }
        self.is_in_doubt = true;
        let cause = "the connection is ending, so the command was given up half-way";
        (Err(Error::Aborted(cause.into())), None)
    }

    /// Replies keep the memory that they were made with. Small ones let go of it here. For large
    /// ones, the client has to read on while others want it.
    fn borrow_for(&mut self, replies: &mut Replies, pass: Option<Reservation>) {
        if replies.bytes.len() > OWN_BYTES {
            let pool = match pass {
                Some(_) => self.server.port.passes.clone(),
                None => self.backend.reader().large_runs.clone(),
            };
            self.socket.loan = Some(Loan { pool, _reservation: pass });
        } else if !replies.bytes.is_unique() {
            replies.bytes = Bytes::copy_from_slice(&replies.bytes);
        }
    }

    async fn read(&mut self, command: Command) -> Result<(), End> {
        let (is_get, reader) = (command.spec.name == "get", self.backend.reader());
        let find = async {
            let address = Address::of(&command.args[1])?;
            let found = reader.find(&address).await?;
            Ok((address, found, Batch::new(vec![command], Vec::new(), self.terms())))
        };
        let mut result = match find.await {
            Ok((address, Found { record: Some(record), source, .. }, _))
                if is_get && record.blob.is_some() =>
            {
                return Box::pin(self.stream(&address, &record, source)).await;
            }
            Ok((_, found, batch)) => run_on(reader, &batch, found).await,
            Err(error) => Err(error),
        };
        result.iter_mut().flatten().for_each(|replies| self.borrow_for(replies, None));
        self.reply(result, 1).await
    }

    /// Answers with a large value, a chunk at a time.
    async fn stream(
        &mut self,
        address: &Address,
        record: &Record,
        mut source: Source,
    ) -> Result<(), End> {
        let mut offset = 0;
        while offset < size(record) {
            self.socket.make_room(&self.server.port).await?;
            if let Err(error) = self.send_chunks(address, record, &mut offset, &mut source).await? {
                // No error can be sent inside a string.
                if offset > 0 {
                    self.server.port.metrics.count_failure(&error);
                    return Err(End::Closed);
                }
                return self.reply(Err(error), 1).await;
            }
        }
        self.socket.out.raw(b"\r\n");
        self.server.port.metrics.count_read(source);
        Ok(())
    }

    /// Sends a large value from `offset` on, until it ends or the client pauses.
    async fn send_chunks(
        &mut self,
        address: &Address,
        record: &Record,
        offset: &mut u64,
        source: &mut Source,
    ) -> Result<Result<(), Error>, End> {
        let (reader, port, socket) = (self.backend.reader(), &self.server.port, &mut self.socket);
        let range = *offset..size(record);
        let parts = async { reader.stream_range(address, record, range) };
        let mut parts = std::pin::pin!(parts.try_flatten_stream());
        loop {
            let part = match parts.try_next().await {
                Ok(Some(part)) => part,
                ended => return Ok(ended.map(drop)),
            };
            *source = part.source.max(*source);
            for piece in part.bytes.chunks(SEND_BYTES) {
                if *offset == 0 {
                    socket.out.bulk_header(size(record) as usize);
                }
                socket.out.raw(piece);
                *offset += piece.len() as u64;
                let Ok(room) = timeout(READER_PAUSE, socket.make_room(port)).await else {
                    return Ok(Ok(()));
                };
                room?;
            }
        }
    }

    /// Passes on the replies to so many commands, or gives each the error.
    pub(super) async fn reply(
        &mut self,
        result: Result<Option<Replies>, Error>,
        count: usize,
    ) -> Result<(), End> {
        match result {
            Ok(replies) => {
                self.socket.send(&replies.unwrap_or_default().bytes, &self.server.port).await
            }
            Err(error) => {
                self.server.port.metrics.count_failure(&error);
                let refusal = Refusal::from(&error);
                (0..count).for_each(|_| self.socket.out.error(&refusal));
                Ok(())
            }
        }
    }

    /// The terms of commands that are in no transaction.
    pub(super) fn terms(&self) -> Terms {
        Terms {
            protocol: self.socket.out.protocol,
            max_bytes: self.server.port.limits.bulk_bytes,
            is_transaction: false,
        }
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

    /// Ends the connection if a write is in doubt.
    pub(super) fn check_doubt(&self) -> Result<(), End> {
        if self.is_in_doubt { Err(End::Closed) } else { Ok(()) }
    }
}
