//! `WATCH`, `MULTI` and `EXEC`.

use std::collections::HashMap;

use atoll_core::Malformed;
use atoll_engine::MAX_KEYS;
use atoll_engine::transaction::Read;
use atoll_placement::Address;
use atoll_resp::{Command, Refusal, Writer};
use atoll_runtime::Error;

use super::backend::Backend;
use super::responder::Responder;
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
    pub(super) fn take(&mut self) -> Result<(Vec<Command>, Option<Vec<Read>>), Refusal> {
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

    pub(super) async fn watch(
        &mut self,
        responder: &mut Responder<impl Backend>,
        command: &Command,
    ) -> Result<(), End> {
        match self.try_to_watch(responder, command).await {
            Ok(()) => responder.socket.out.ok(),
            Err(error) => responder.reply(Err(error), 1).await?,
        }
        Ok(())
    }

    async fn try_to_watch(
        &mut self,
        responder: &mut Responder<impl Backend>,
        command: &Command,
    ) -> Result<(), Error> {
        let max_bytes = responder.server.port.limits.bulk_bytes;
        if self.is_open() {
            return Err(Error::Invalid("WATCH inside MULTI is not allowed".into()));
        }
        // A client that misses the error must not commit with a key unwatched.
        let was_interrupted = std::mem::replace(&mut self.is_interrupted, true);
        let mut absent = Command { spec: command.spec, args: command.args[..1].into() };
        for key in &command.args[1..] {
            let address = Address::of(key)?;
            if self.watched.len() == MAX_KEYS || self.bytes > max_bytes {
                let limit = format!("up to {MAX_KEYS} keys and {max_bytes} bytes can be watched");
                return Err(Error::Invalid(limit));
            }
            if !self.watched.contains_key(&address) {
                let found = responder.backend.reader().find(&address).await?;
                if found.target.is_some() {
                    return Err(Error::linked(key));
                }
                absent.args.extend(found.record.is_none().then(|| key.clone()));
                self.bytes += key.len() + size_of::<Read>();
                self.watched.insert(address, found.record.map_or(0, |r| r.version));
            }
        }
        if absent.args.len() > 1 {
            // Only its owner can tell if such a key gets an object and loses it again.
            let reply =
                responder.run_batch(vec![absent.clone()], Vec::new(), responder.terms()).await?;
            let reply = reply.ok_or(Malformed("reply to WATCH"))?.bytes;
            for (key, token) in absent.keys().zip(reply.as_chunks().0) {
                self.watched.insert(Address::of(key)?, u64::from_be_bytes(*token));
            }
        }
        self.is_interrupted = was_interrupted;
        Ok(())
    }
}
