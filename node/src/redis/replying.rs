//! Has a connection's commands run, and passes their replies on as fast as its client reads.

use atoll_api::internal::Record;
use atoll_placement::Address;
use atoll_resp::{Command, Refusal, Replies};
use futures::{TryFutureExt, TryStreamExt};

use super::backend::Backend;
use super::connection::Connection;
use super::socket::End;
use crate::cache::Source;
use crate::error::Error;
use crate::objects::{Batch, Found, Read, Terms, size};

impl<B: Backend> Connection<B> {
    /// Runs commands that may share appends.
    pub(super) async fn run_pipeline(&mut self, mut commands: Vec<Command>) -> Result<(), End> {
        let Some(last_write) = commands.iter().rposition(Command::writes) else { return Ok(()) };
        let reads = commands.split_off(last_write + 1);
        let (count, unborn) = (commands.len(), self.transaction.unborn_among(&commands));
        self.has_written = true;
        let (replies, rest) = match self.backend.run_pipeline(commands, self.terms()).await {
            Ok((replies, rest)) => (Ok(Some(replies)), rest),
            Err(error) => (Err(error), Vec::new()),
        };
        self.reply(replies, count).await?;
        for command in rest.into_iter().chain(reads) {
            Box::pin(self.run_alone(command)).await?;
        }
        self.transaction.note_births(self.backend.reader(), unborn).await;
        Ok(())
    }

    pub(super) async fn run_alone(&mut self, command: Command) -> Result<(), End> {
        if command.reads() && command.keys().count() == 1 {
            return self.read(command).await;
        }
        let result = self.run_batch(vec![command], Vec::new()).await;
        self.reply(result, 1).await
    }

    pub(super) async fn run_batch(
        &mut self,
        commands: Vec<Command>,
        watched: Vec<Read>,
    ) -> Result<Option<Replies>, Error> {
        let batch = Batch::new(commands, watched, self.terms());
        self.has_written |= batch.writes();
        self.backend.execute(batch).await
    }

    async fn read(&mut self, command: Command) -> Result<(), End> {
        let (is_get, reader) = (command.spec.name == "get", self.backend.reader());
        let find = async {
            let address = Address::of(&command.args[1])?;
            let found = reader.find(&address).await?;
            Ok((address, found, Batch::new(vec![command], Vec::new(), self.terms())))
        };
        let result = match find.await {
            Ok((address, Found { record: Some(record), source, .. }, _))
                if is_get && record.blob.is_some() =>
            {
                return Box::pin(self.stream(&address, &record, source)).await;
            }
            Ok((_, found, batch)) => reader.run_on(&batch, found).await,
            Err(error) => Err(error),
        };
        self.reply(result, 1).await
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
        let (mut parts, mut has_begun) = (std::pin::pin!(parts.try_flatten_stream()), false);
        loop {
            match parts.try_next().await {
                Ok(Some(part)) => {
                    if !std::mem::replace(&mut has_begun, true) {
                        socket.out.bulk_header(size(record) as usize);
                    }
                    source = source.max(part.source);
                    socket.send(&part.bytes, port).await?;
                }
                Ok(None) => break socket.out.raw(b"\r\n"),
                Err(error) => {
                    port.metrics.count_failure(&error);
                    // No error can be sent inside a string.
                    if has_begun {
                        return Err(End::Closed);
                    }
                    socket.out.error(&Refusal::from(&error));
                    return Ok(());
                }
            }
        }
        port.metrics.count_read(source);
        Ok(())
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

    fn terms(&self) -> Terms {
        Terms { protocol: self.socket.out.protocol, max_bytes: self.server.port.limits.bulk_bytes }
    }
}
