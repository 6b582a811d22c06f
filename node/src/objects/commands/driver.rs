//! What the node that a client asks does to get its commands run, once each and in order.

use std::ops::Add;
use std::sync::Arc;

use atoll_engine::MAX_KEYS;
use atoll_engine::batch::{Batch, MAX_BATCH_BYTES, Terms, Trial, Workspace};
use atoll_placement::{Address, Table};
use atoll_resp::{Command, Kind, OnConnection, Refusal, Replies, Writer};
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::census::Census;
use super::checks::{check_rights, exceeded};
use super::links::follow_keys;
use super::runs::run_loading;
use super::stretches::{sole, stretches};
use super::transaction::BatchTransactions;
use crate::commit::LOOKUPS;
use crate::metrics::NodeMetrics;
use crate::objects::directories::Listings;
use crate::objects::dispatcher::Dispatcher;
use crate::objects::reader::LINK_TRIES;
use crate::objects::rounds::{Forwarder, Proposer, Unanswered};
use crate::objects::sampled_cache::HomeReader;
use crate::objects::transaction::Snapshots;
use crate::owner::{Owner, version_or_token};
use crate::router::{Route, Router};
use crate::usage::Usage;

/// Runs Redis commands for all connections. The reader that each call gets has the rights of its
/// user.
pub(crate) struct Commands {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) listings: Arc<Listings>,
    pub(in crate::objects) snapshots: Arc<Snapshots>,
    pub(in crate::objects) forwarder: Forwarder,
    pub(in crate::objects) proposer: Proposer,
    pub(in crate::objects) transactions: BatchTransactions,
    pub(in crate::objects) usage: Arc<Usage>,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Commands {
    /// Returns no replies if a watched key has changed.
    pub(crate) async fn execute(
        &self,
        reader: &HomeReader,
        batch: Batch,
    ) -> Result<Option<Replies>, Error> {
        match batch.commands.first().map(|first| first.spec.kind) {
            Some(Kind::Connection(OnConnection::Watch)) => {
                Box::pin(self.watch_keys(reader, &batch)).await.map(Some)
            }
            Some(Kind::Store(_)) if !batch.terms.is_transaction && !batch.writes() => Box::pin(
                Census::run_alone(&self.listings, &self.dispatcher, &reader.rights, &batch),
            )
            .await
            .map(Some),
            _ => self.run_batch(reader, batch).await,
        }
    }

    /// Answers a `WATCH` with what its connection has to keep: for each key a version or a token,
    /// in eight bytes.
    async fn watch_keys(&self, reader: &HomeReader, batch: &Batch) -> Result<Replies, Error> {
        let keys = batch.commands.iter().flat_map(Command::keys);
        let asks = stream::iter(Vec::from_iter(keys.map(|key| self.watch_key(reader, key))));
        let versions: Vec<_> = asks.buffered(LOOKUPS).try_collect().await?;
        let bytes = Bytes::from_iter(versions.into_iter().flat_map(u64::to_be_bytes));
        Ok(Replies { ends: vec![bytes.len() as u32], bytes })
    }

    async fn watch_key(&self, reader: &HomeReader, key: &Bytes) -> Result<u64, Error> {
        reader.rights.check(Right::Read, key)?;
        let address = &Address::of(key)?;
        let ask = async |route| match route {
            Route::Here => version_or_token(&self.owner.buckets, address).await,
            Route::To(peer) => peer.watch_key(address).await,
        };
        self.router.at_owner(address, ask).await
    }

    /// Runs commands in order, each with a reply of its own. Once they are large, it stops and
    /// returns the rest, to be run one at a time. It also stops after writes that are in doubt,
    /// and returns their error in place of the rest, which must never run.
    pub(crate) async fn run_pipeline(
        &self,
        reader: &HomeReader,
        commands: Vec<Command>,
        terms: Terms,
    ) -> (Replies, Result<Vec<Command>, Error>) {
        let has_keepers = self.owner.buckets.committer.log.has_keepers();
        let mut stretches = stretches(&self.router.tables.current(), commands, has_keepers);
        let (mut out, mut ends) = (Writer::new(terms.protocol), Vec::new());
        while out.bytes().len() < MAX_BATCH_BYTES
            && let Some(stretch) = stretches.pop()
        {
            let batch = Arc::new(Batch::new(stretch, Vec::new(), terms));
            match self.run_batch(reader, batch.clone()).await {
                Ok(Some(replies)) if stretches.is_empty() && ends.is_empty() => {
                    return (replies, Ok(Vec::new()));
                }
                Ok(replies) => replies.iter().flat_map(Replies::each).for_each(|reply| {
                    out.raw(reply);
                    ends.push(out.bytes().len() as u32);
                }),
                Err(Error::Invalid(_) | Error::Refused(..)) => {
                    stretches.push(batch.commands.clone());
                    break;
                }
                Err(error) => {
                    self.metrics.count_failure(&error);
                    ends.extend(batch.commands.iter().map(|_| {
                        out.error(&Refusal::new(&error));
                        out.bytes().len() as u32
                    }));
                    if batch.writes() && error.leaves_write_in_doubt() {
                        return (Replies { bytes: out.into_bytes(), ends }, Err(error));
                    }
                }
            }
        }
        let rest = stretches.into_iter().rev().flatten().collect();
        (Replies { bytes: out.into_bytes(), ends }, Ok(rest))
    }

    async fn run_batch(
        &self,
        reader: &HomeReader,
        batch: impl Into<Arc<Batch>>,
    ) -> Result<Option<Replies>, Error> {
        let batch = batch.into();
        if batch.keys.len() > MAX_KEYS {
            let count = batch.keys.len();
            return Err(Error::Invalid(format!("that is {count} keys; the limit is {MAX_KEYS}")));
        }
        // They may have changed since the commands were queued.
        batch.commands.iter().try_for_each(|command| check_rights(&reader.rights, command))?;
        batch
            .watched
            .iter()
            .try_for_each(|read| reader.rights.check(Right::Read, &read.address.key))?;
        // Only owners can check a token, or keep the whole store still.
        if !batch.writes() && !batch.is_over_store && batch.absences().next().is_none() {
            return Box::pin(self.read_batch(reader, &batch)).await;
        }
        if let Some(bytes) = batch.commands.iter().filter_map(Command::added_bytes).reduce(Add::add)
        {
            self.owner.space.admit(bytes as u64)?;
        }
        self.run_writes(reader, batch).await
    }

    /// Refuses a batch that goes through a link.
    async fn run_unlinked(
        &self,
        reader: &HomeReader,
        batch: &Arc<Batch>,
    ) -> Result<Option<Replies>, Error> {
        for key in batch.keys.iter().filter(|key| key.is_written) {
            self.usage.note_write(&key.address, key.bytes);
        }
        let is_small = batch.keys.iter().map(|key| key.bytes).sum::<usize>() <= MAX_BATCH_BYTES;
        let run = async {
            let is_for_owners = is_small && !batch.is_over_store && !batch.keys.is_empty();
            match if is_for_owners { self.run_at_owners(batch).await? } else { Trial::Declined } {
                Trial::Replied(replies) => Ok(Some(replies)),
                Trial::Interrupted => Ok(None),
                Trial::Declined => Box::pin(self.transactions.run(reader, batch)).await,
            }
        };
        run.await.map_err(|error| if batch.writes() { error.of_write() } else { error })
    }

    /// Has the owners of a batch's keys run it, unless it needs more than that.
    async fn run_at_owners(&self, batch: &Batch) -> Result<Trial, Error> {
        let unanswered = Unanswered::default();
        let attempt = async |_| {
            if let Some(replies) = self.forwarder.withdraw(&unanswered).await? {
                return Ok(Trial::Replied(replies));
            }
            let table = self.router.tables.current();
            let owner = sole(batch.keys.iter().map(|key| table.bucket_at(&key.address).owner));
            if let Some(owner) = owner
                && let Some(trial) = self.forwarder.run(batch, owner, &unanswered).await?
            {
                return Ok(trial);
            }
            Box::pin(self.proposer.run(batch)).await
        };
        self.router.keep_trying(|table: &Table| table.version, attempt).await
    }

    /// Returns no replies if a watched key has changed.
    async fn run_writes(
        &self,
        reader: &HomeReader,
        batch: Arc<Batch>,
    ) -> Result<Option<Replies>, Error> {
        let rules = self.owner.buckets.rules();
        let linked = batch.keys.iter().find(|key| rules.is_linked(&key.address.key));
        let mut result = match linked {
            Some(key) => Err(Error::linked(&key.address.key)),
            None => self.run_unlinked(reader, &batch).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                let followed = Arc::new(Box::pin(follow_keys(reader, &batch)).await?);
                result = Box::pin(self.run_unlinked(reader, &followed)).await;
            }
        }
        result
    }

    /// Runs a batch that writes nothing, on its keys as of one instant.
    async fn read_batch(
        &self,
        reader: &HomeReader,
        batch: &Batch,
    ) -> Result<Option<Replies>, Error> {
        let addresses = Vec::from_iter(batch.keys.iter().map(|key| key.address.clone()));
        let fits = |_: &_, total_bytes| total_bytes <= batch.terms.max_bytes;
        let mut workspace = Workspace::new(batch);
        let entries = self.snapshots.snapshot(reader, &addresses, fits).await?;
        self.snapshots.count_reads(&entries);
        for (slot, entry) in workspace.slots.iter_mut().zip(entries) {
            if entry.is_omitted() {
                return Err(exceeded(batch.terms));
            }
            slot.record = entry.record;
        }
        Ok(run_loading(reader, &mut workspace).await?.0)
    }
}
