//! `WATCH`, `MULTI` and `EXEC`.

use std::collections::HashMap;

use atoll_core::Malformed;
use atoll_engine::MAX_KEYS;
use atoll_engine::transaction::Read;
use atoll_placement::Address;
use atoll_resp::{Command, Kind, Refusal, Replies, Writer};
use atoll_runtime::Error;

use super::backend::Backend;
use super::connection::Connection;
use super::socket::End;

const MAX_QUEUED: usize = 50_000;

/// What a connection has done towards its next `EXEC`.
#[derive(Default)]
pub(super) struct Transaction {
    /// Set from `MULTI` on.
    queued: Option<Vec<Command>>,
    /// Whether a command was refused since.
    is_spoiled: bool,
    /// Each with its version, or with its owner's token for there being no object.
    watched: HashMap<Address, u64>,
    /// Whether a `WATCH` has failed.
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

    /// Returns the commands, and the watched keys unless a `WATCH` has failed. It stays open until
    /// they have run.
    fn take(&mut self) -> Result<(Vec<Command>, Option<Vec<Read>>), Refusal> {
        let queued = self.queued.take().ok_or_else(|| Refusal::new("EXEC without MULTI"))?;
        let Self { is_spoiled, watched, is_interrupted, .. } = std::mem::take(self);
        if is_spoiled {
            return Err(Refusal::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        self.queued = Some(Vec::new());
        let reads = watched.into_iter().map(|(address, version)| Read { address, version });
        Ok((queued, (!is_interrupted).then(|| reads.collect())))
    }
}

impl<B: Backend> Connection<B> {
    pub(super) async fn watch(&mut self, command: &Command) -> Result<(), End> {
        match self.try_to_watch(command).await {
            Ok(()) => self.socket.out.ok(),
            Err(error) => self.reply(Err(error), 1).await?,
        }
        Ok(())
    }

    async fn try_to_watch(&mut self, command: &Command) -> Result<(), Error> {
        let (transaction, max_bytes) = (&mut self.transaction, self.server.port.limits.bulk_bytes);
        if transaction.is_open() {
            return Err(Error::Invalid("WATCH inside MULTI is not allowed".into()));
        }
        // A client that misses the error must not commit with a key unwatched.
        let was_interrupted = std::mem::replace(&mut transaction.is_interrupted, true);
        let mut absent = Command { spec: command.spec, args: command.args[..1].into() };
        for key in &command.args[1..] {
            let address = Address::of(key)?;
            if transaction.watched.len() == MAX_KEYS || transaction.bytes > max_bytes {
                let limit = format!("up to {MAX_KEYS} keys and {max_bytes} bytes can be watched");
                return Err(Error::Invalid(limit));
            }
            if !transaction.watched.contains_key(&address) {
                let found = self.backend.reader().find(&address).await?;
                if found.target.is_some() {
                    return Err(Error::linked(key));
                }
                absent.args.extend(found.record.is_none().then(|| key.clone()));
                transaction.bytes += key.len() + size_of::<Read>();
                transaction.watched.insert(address, found.record.map_or(0, |r| r.version));
            }
        }
        if absent.args.len() > 1 {
            // Only its owner can tell if such a key gets an object and loses it again.
            let reply = self.run_batch(vec![absent.clone()], Vec::new()).await?;
            let reply = reply.ok_or(Malformed("reply to WATCH"))?.bytes;
            for (key, token) in absent.keys().zip(reply.as_chunks().0) {
                self.transaction.watched.insert(Address::of(key)?, u64::from_be_bytes(*token));
            }
        }
        self.transaction.is_interrupted = was_interrupted;
        Ok(())
    }

    /// All commands but those that the connection answers by itself run as one batch.
    pub(super) async fn exec(&mut self) -> Result<(), End> {
        let (queued, watched) = match self.transaction.take() {
            Ok(taken) => taken,
            Err(refusal) => {
                self.socket.out.error(&refusal);
                return Ok(());
            }
        };
        let batch = queued.iter().filter(|c| !matches!(c.spec.kind, Kind::Connection(_)));
        let batch = Vec::from_iter(batch.cloned());
        let result = match watched {
            Some(watched) => self.run_batch(batch, watched).await,
            None => Ok(None),
        };
        self.transaction = Transaction::default();
        let Ok(replies) = result else { return self.reply(result, 1).await };
        self.server.port.metrics.count_transaction(replies.is_some());
        let Some(replies) = replies else {
            self.socket.out.no_array();
            return Ok(());
        };
        self.socket.out.array(queued.len());
        let mut replies = Vec::from_iter(Replies::each(&replies)).into_iter();
        for command in &queued {
            let mut reply = None;
            match command.spec.kind {
                Kind::Connection(which) => self.answer_here(which, command),
                _ => reply = replies.next(),
            }
            self.socket.send(reply.unwrap_or_default(), &self.server.port).await?;
        }
        Ok(())
    }
}
