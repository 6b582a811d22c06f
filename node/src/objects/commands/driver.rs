//! What the node that a client asks does to get its commands run, once each and in order.

use std::ops::Add;
use std::sync::Arc;

use atoll_engine::MAX_KEYS;
use atoll_engine::batch::{Batch, MAX_BATCH_BYTES, Terms, Trial, Workspace};
use atoll_engine::receipts::replies_in;
use atoll_placement::{Address, NodeId, Place, Table};
use atoll_resp::{Command, Kind, OnConnection, Refusal, Replies, Writer};
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::census::Census;
use super::checks::{check_rights, exceeded};
use super::links::follow_keys;
use super::multi_owner::MultiOwner;
use super::runs::run_loading;
use crate::commit::LOOKUPS;
use crate::metrics::NodeMetrics;
use crate::objects::directories::Listings;
use crate::objects::dispatcher::Dispatcher;
use crate::objects::reader::LINK_TRIES;
use crate::objects::request_fields::request_id_or_new;
use crate::objects::sampled_cache::HomeReader;
use crate::objects::transaction::Snapshots;
use crate::owner::{Owner, version_or_token};
use crate::router::{Route, Router};
use crate::usage::Usage;

/// A pipeline that changes owners more often takes fewer appends as one transaction.
const MAX_STRETCHES: usize = 8;

/// The node that owns some keys, if any does yet. Unset if they have several owners.
type SoleOwner = Option<Option<NodeId>>;

/// Runs Redis commands for all connections. The reader that each call gets has the rights of its
/// user.
pub(crate) struct Commands {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) listings: Arc<Listings>,
    pub(in crate::objects) snapshots: Arc<Snapshots>,
    pub(in crate::objects) multi_owner: MultiOwner,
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
        let mut stretches = stretches(&self.router.tables.current(), commands);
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
            let may_have_one_owner = is_small && !batch.is_over_store;
            match if may_have_one_owner { self.run_at_owner(batch).await? } else { Trial::Declined }
            {
                Trial::Replied(replies) => Ok(Some(replies)),
                Trial::Interrupted => Ok(None),
                Trial::Declined => Box::pin(self.multi_owner.run(reader, batch)).await,
            }
        };
        run.await.map_err(|error| if batch.writes() { error.of_write() } else { error })
    }

    /// Sends a batch to the owner of all its keys, or declines if there is none. A send that gets
    /// no answer is never repeated before its receipt has told how it ended.
    async fn run_at_owner(&self, batch: &Arc<Batch>) -> Result<Trial, Error> {
        let unanswered = Mutex::new(None);
        let attempt = async |owner: SoleOwner| {
            let earlier = unanswered.lock().clone();
            if let Some(id) = earlier {
                let note =
                    Box::pin(self.dispatcher.remember(&batch.keys[0].address, &id, Bytes::new()));
                let note = note.await.map_err(Error::in_doubt)?;
                if !note.is_empty() {
                    return Ok(Trial::Replied(replies_in(note)?));
                }
                *unanswered.lock() = None;
            }
            let send = async |route| match route {
                Route::Here => self.owner.writer.execute(batch, &[]).await,
                Route::To(peer) => {
                    let id = request_id_or_new(Bytes::new())?;
                    *unanswered.lock() = Some(id.clone());
                    Box::pin(peer.execute(batch, id)).await
                }
            };
            match owner {
                None => Ok(Trial::Declined),
                // A batch that runs here leaves no receipt. If we abandoned it when this node
                // leaves the table, and sent it to the new owner, both runs could commit.
                Some(Some(node)) if node == self.router.node => send(Route::Here).await,
                Some(owner) => self.router.at_node(owner, send).await,
            }
        };
        let aim =
            |table: &Table| sole(batch.keys.iter().map(|k| table.bucket_at(&k.address).owner));
        self.router.keep_trying(aim, attempt).await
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

fn sole(mut owners: impl Iterator<Item = Option<NodeId>>) -> SoleOwner {
    owners.next().filter(|first| owners.all(|owner| owner == *first))
}

/// Cuts a pipeline wherever the owner changes. The first stretch comes last.
fn stretches(table: &Table, commands: Vec<Command>) -> Vec<Vec<Command>> {
    if table.members.len() == 1 {
        return vec![commands];
    }
    let owner_of = |key: &Bytes| {
        table.bucket_at(&Address { hash: Place::unchecked(key).hash, key: key.clone() }).owner
    };
    let owners = Vec::from_iter(commands.iter().map(|command| sole(command.keys().map(owner_of))));
    let lengths = Vec::from_iter(owners.chunk_by(PartialEq::eq).map(<[_]>::len));
    if lengths.len() > MAX_STRETCHES {
        return vec![commands];
    }
    let mut rest = commands;
    lengths.into_iter().rev().map(|length| rest.split_off(rest.len() - length)).collect()
}
