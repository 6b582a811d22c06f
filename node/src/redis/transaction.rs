//! `WATCH`, `MULTI` and `EXEC`.

use std::collections::HashMap;

use atoll_placement::Address;
use atoll_resp::{Command, Kind, Refusal, Replies, Writer};

use super::backend::Backend;
use super::connection::Connection;
use super::socket::End;
use crate::error::Error;
use crate::objects::{Items, MAX_KEYS, Read, Reader};

const MAX_QUEUED: usize = 50_000;

/// What a connection has done towards its next `EXEC`.
#[derive(Default)]
pub(super) struct Transaction {
    /// Set from `MULTI` on.
    queued: Option<Vec<Command>>,
    /// Whether a command was refused since.
    is_spoiled: bool,
    /// Each with its version, 0 for no object.
    watched: HashMap<Address, u64>,
    /// Whether a watched key is known to have changed.
    is_interrupted: bool,
    bytes: usize,
}

impl Transaction {
    pub(super) fn is_open(&self) -> bool {
        self.queued.is_some()
    }

    pub(super) fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    /// The memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn begin(&mut self) -> Result<(), Refusal> {
        if self.is_open() {
            return Err(Refusal::new("MULTI calls can not be nested"));
        }
        self.queued = Some(Vec::new());
        Ok(())
    }

    pub(super) fn queue(&mut self, command: Command, max_bytes: usize, out: &mut Writer) {
        let (queued, bytes) = (self.queued.get_or_insert_default(), command.weight_bytes());
        if queued.len() == MAX_QUEUED || self.bytes + bytes > max_bytes {
            let limit =
                format!("a transaction holds up to {MAX_QUEUED} commands and {max_bytes} bytes");
            return out.error(&self.refuse(Refusal::new(limit)));
        }
        queued.push(command);
        self.bytes += bytes;
        out.status("QUEUED");
    }

    /// Notes that a command was not even queued. Returns what to tell the client.
    pub(super) fn refuse(&mut self, refusal: Refusal) -> Refusal {
        if refusal == Refusal::arity("exec") {
            *self = Self::default();
            let why = format_args!("Transaction discarded because of: {}", refusal.cause());
            return Refusal::coded("EXECABORT", why);
        }
        self.is_spoiled |= self.is_open();
        refusal
    }

    /// Returns the commands, and the watched keys unless one is known to have changed.
    fn end(&mut self) -> Result<(Vec<Command>, Option<Vec<Read>>), Refusal> {
        let queued = self.queued.take().ok_or_else(|| Refusal::new("EXEC without MULTI"))?;
        let Self { is_spoiled, watched, is_interrupted, .. } = std::mem::take(self);
        if is_spoiled {
            return Err(Refusal::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        let reads = watched.into_iter().map(|(address, version)| Read { address, version });
        Ok((queued, (!is_interrupted).then(|| reads.collect())))
    }

    /// The keys of these commands that were watched while they had no object.
    pub(super) fn unborn_among(&self, commands: &[Command]) -> Vec<Address> {
        let keys = commands.iter().take_while(|_| self.is_watching()).flat_map(Command::keys);
        let addresses = keys.filter_map(|key| Address::of(key).ok());
        addresses.filter(|address| self.watched.get(address) == Some(&0)).collect()
    }

    /// Looks whether the connection has made any of them. Deleted again, it would leave no version
    /// to tell by.
    pub(super) async fn note_births(&mut self, reader: &Reader<impl Items>, unborn: Vec<Address>) {
        for address in unborn {
            self.is_interrupted |= !reader.find(&address).await.is_ok_and(|f| f.record.is_none());
        }
    }

    async fn watch(
        &mut self,
        reader: &Reader<impl Items>,
        command: &Command,
        max_bytes: usize,
    ) -> Result<(), Error> {
        if self.is_open() {
            return Err(Error::Invalid("WATCH inside MULTI is not allowed".into()));
        }
        // A client that misses the error must not commit with a key unwatched.
        let was_interrupted = std::mem::replace(&mut self.is_interrupted, true);
        for key in &command.args[1..] {
            let address = Address::of(key)?;
            if self.watched.len() == MAX_KEYS || self.bytes > max_bytes {
                let limit = format!("up to {MAX_KEYS} keys and {max_bytes} bytes can be watched");
                return Err(Error::Invalid(limit));
            }
            if !self.watched.contains_key(&address) {
                let found = reader.find(&address).await?;
                if found.target.is_some() {
                    return Err(Error::linked(key));
                }
                let version = found.record.map_or(0, |record| record.version);
                self.bytes += key.len() + size_of::<Read>();
                self.watched.insert(address, version);
            }
        }
        self.is_interrupted = was_interrupted;
        Ok(())
    }
}

impl<B: Backend> Connection<B> {
    pub(super) async fn watch(&mut self, command: &Command) -> Result<(), End> {
        let max_bytes = self.server.port.limits.bulk_bytes;
        match self.transaction.watch(self.backend.reader(), command, max_bytes).await {
            Ok(()) => self.socket.out.ok(),
            Err(error) => self.reply(Err(error), 1).await?,
        }
        Ok(())
    }

    /// A command over the whole store cannot be part of a batch. Those before and after it are a
    /// batch each, and the watched keys guard the first.
    pub(super) async fn exec(&mut self) -> Result<(), End> {
        let (queued, watched) = match self.transaction.end() {
            Ok(ended) => ended,
            Err(refusal) => {
                self.socket.out.error(&refusal);
                return Ok(());
            }
        };
        let mut stretches = queued.split_inclusive(|c| matches!(c.spec.kind, Kind::Store(_)));
        let first = stretches.next().unwrap_or_default();
        let result = match watched {
            Some(watched) => self.run_batch(with_keys(first), watched).await,
            None => Ok(None),
        };
        let Ok(replies) = result else { return self.reply(result, 1).await };
        self.server.port.metrics.count_transaction(replies.is_some());
        if replies.is_none() {
            self.socket.out.no_array();
            return Ok(());
        }
        self.socket.out.array(queued.len());
        self.finish(first, Ok(replies)).await?;
        for stretch in Vec::from_iter(stretches) {
            let result = self.run_batch(with_keys(stretch), Vec::new()).await;
            self.finish(stretch, result).await?;
        }
        Ok(())
    }

    /// Answers a stretch whose commands with keys have run.
    async fn finish(
        &mut self,
        stretch: &[Command],
        result: Result<Option<Replies>, Error>,
    ) -> Result<(), End> {
        let mut replies =
            Vec::from_iter(result.iter().flatten().flat_map(Replies::each)).into_iter();
        for command in stretch {
            let mut reply = None;
            match command.spec.kind {
                Kind::Connection(which) => self.answer_here(which, command),
                Kind::Store(_) => self.run_alone(command.clone()).await?,
                _ if result.is_err() => self.reply(result.clone(), 1).await?,
                _ => reply = replies.next(),
            }
            self.socket.send(reply.unwrap_or_default(), &self.server.port).await?;
        }
        Ok(())
    }
}

fn with_keys(commands: &[Command]) -> Vec<Command> {
    commands.iter().filter(|command| command.reads() || command.writes()).cloned().collect()
}
