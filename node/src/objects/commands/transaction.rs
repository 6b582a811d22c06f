//! Runs a batch as a transaction: one with large values, with commands over the whole store, or with a
//! command such as `RENAME` that needs keys of several owners at once.
//!
//! It runs on what the cache shows, and the owners then hold its keys. If any has changed, it runs
//! again while they are held. So it does not starve behind the writers of a hot key.
//!
//! To count or list the store, it also has every owner keep all writers out meanwhile. To purge, it
//! gives every bucket new rules in the same commit.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use atoll_engine::batch::{Batch, Trial, Workspace, is_over_store, is_purge, oversized};
use atoll_engine::transaction::{Origin, Parts, Span, Transaction, Verdict};
use atoll_engine::write::{Action, Write};
use atoll_placement::{Address, AddressRange, Listing, Name, Role, Table};
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_server::access::Right;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::time::Instant;

use super::census::{Answer, Census};
use super::checks::exceeded;
use super::runs::run_loading;
use crate::commit::LOOKUPS;
use crate::objects::directories::{Examiner, Listings};
use crate::objects::dispatcher::Dispatcher;
use crate::objects::large_values::{LargeValues, Upload};
use crate::objects::purge_guard::PurgeGuard;
use crate::objects::reader::Follow;
use crate::objects::sampled_cache::HomeReader;
use crate::objects::transaction::Transactions;
use crate::owner::{Buckets, try_again};
use crate::record::{self, Found};
use crate::router::Router;

/// How much more a second run may write than the owners have made room for.
const SLACK_BYTES: usize = 256 << 10;

/// The large values of a run. To abandon one that has committed does nothing, so all are dropped.
type Uploads<'a> = HashMap<Address, (Bytes, Upload<'a>)>;

/// Runs the batches that their owners cannot run.
pub(crate) struct BatchTransactions {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) buckets: Arc<Buckets>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) large_values: Arc<LargeValues>,
    pub(in crate::objects) transactions: Arc<Transactions>,
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) listings: Arc<Listings>,
    pub(in crate::objects) purge_guard: Arc<PurgeGuard>,
}

impl BatchTransactions {
    /// Returns no replies if a watched key has changed.
    pub(super) async fn run(
        &self,
        reader: &HomeReader,
        batch: &Batch,
    ) -> Result<Option<Replies>, Error> {
        let (began, census) = (
            Instant::now(),
            Census::new(&self.listings, &self.dispatcher, &reader.rights, batch).await?,
        );
        while began.elapsed() < self.router.timing.request() {
            let mut workspace = Workspace::new(batch).under(&self.buckets.rules(), unix_ms());
            let rights = reader.rights.clone();
            workspace.purgeable = Some(Arc::new(move |key| rights.allow(Right::Write, key)));
            look_up(reader, &mut workspace, |_| true).await?;
            let (Some(replies), _) = run_loading(reader, &mut workspace).await? else {
                return Ok(None);
            };
            // What would be refused for its size is refused here, while it keeps nobody waiting.
            census.answer(&workspace.moments).await?;
            let (mut writes, mut uploads) = (writes_of(&workspace), Uploads::new());
            for write in &mut writes {
                let address = write.address.clone();
                if let Some(content) = oversized(write) {
                    let value = std::mem::take(&mut content.value);
                    let upload = self
                        .large_values
                        .upload_value(value.clone(), |step| Write::unrecorded(&address, step))
                        .await?;
                    content.blob = Some(upload.blob.into());
                    uploads.insert(address, (value, upload));
                }
            }
            let transaction = Transaction {
                reads: workspace.reads(),
                spans: Vec::from_iter(fence_for(batch)),
                writes,
                origin: Origin::Commands,
            };
            let attempt =
                |parts| self.try_once(reader, &workspace, &census, &replies, parts, &uploads);
            match self.router.keep_trying(|t: &Table| transaction.parts(t), attempt).await? {
                (Trial::Replied(replies), answers) => {
                    return Ok(Some(census.reply(answers, replies).await));
                }
                (Trial::Interrupted, _) => return Ok(None),
                (Trial::Declined, _) => {}
            }
        }
        Err(Error::Invalid("its keys kept changing while their large values were read".into()))
    }

    /// An error that is worth another try comes only before the decision.
    async fn try_once(
        &self,
        reader: &HomeReader,
        workspace: &Workspace<'_>,
        census: &Census<'_>,
        replies: &Replies,
        mut parts: Parts,
        uploads: &Uploads<'_>,
    ) -> Result<(Trial, Vec<Answer>), Error> {
        let batch = workspace.batch;
        let purges = batch.purges() && self.add_purge(reader, &mut parts).await?;
        if batch.is_over_store && !purges {
            self.examiner.reach_all_owners().await?;
        }
        let (mut attempt, mut changed, mut replies) =
            (self.transactions.attempt(), HashSet::new(), replies.clone());
        for verdict in attempt.hold(&parts).await? {
            if let Verdict::Changed(keys) = verdict {
                changed.extend(keys);
            }
        }
        if batch.absences().any(|read| changed.contains(&read.address)) {
            return Ok((Trial::Interrupted, Vec::new()));
        }
        let mut workspace = Cow::Borrowed(workspace);
        if !changed.is_empty() {
            let workspace = workspace.to_mut();
            look_up(reader, workspace, |address| changed.contains(address)).await?;
            replies = match workspace.run(batch.terms.max_bytes, unix_ms(), rand::random()) {
                Trial::Replied(replies) if revise(&mut parts, workspace, uploads) => replies,
                Trial::Interrupted => return Ok((Trial::Interrupted, Vec::new())),
                _ => return Ok((Trial::Declined, Vec::new())),
            };
            attempt.amend(&parts).await?;
        }
        if purges {
            // The first gRPC write may have committed since the check before the holds.
            self.purge_guard.check().await?;
        }
        let answers = census.answer(&workspace.moments).await?;
        match parts.values().flat_map(|part| &part.writes).all(|w| w.action == Action::Keep) {
            true => attempt.release().await?,
            false => attempt.commit_once(&parts).await?,
        }
        Ok((Trial::Replied(replies), answers))
    }

    /// Adds the writes that purge all that the user may write. Returns whether there is any such.
    async fn add_purge(&self, reader: &HomeReader, parts: &mut Parts) -> Result<bool, Error> {
        let paths = reader.rights.writable();
        if paths.is_empty() {
            return Ok(false);
        }
        let before = self.examiner.rules(&Address::default()).await?;
        let rules = before.purged(paths)?;
        self.purge_guard.check().await?;
        // Once the owners hold the purge, none enters a new directory in its parent. An owner that
        // needed that for a write of the same transaction would wait for itself.
        let new = parts.values().flat_map(|part| &part.writes).filter(|w| w.may_create(&before));
        let directories =
            BTreeSet::from_iter(new.map(|w| Name::at(&w.address).directory().to_vec()));
        for directory in directories.iter().filter(|directory| directory.contains(&b'/')) {
            self.dispatcher
                .try_to_imply(before.generation, &Role::Marker.of(directory))
                .await
                .map_err(try_again)?;
        }
        let writes = self.examiner.writes_of_rules(Arc::new(rules)).await?;
        let table = self.router.tables.current();
        for write in writes {
            let part = parts.entry(table.bucket_at(&write.address).owner).or_default();
            part.origin = Origin::Commands;
            part.writes.push(write);
        }
        Ok(true)
    }
}

/// Reads the wanted keys of a batch through the cache, into its workspace.
async fn look_up(
    reader: &HomeReader,
    workspace: &mut Workspace<'_>,
    is_wanted: impl Fn(&Address) -> bool,
) -> Result<(), Error> {
    let Batch { keys, terms, .. } = workspace.batch;
    let wanted = keys.iter().enumerate().filter(|(_, key)| key.is_read && is_wanted(&key.address));
    let find = |address| reader.find_following(address, Follow::Directories);
    let (finds, indexes): (Vec<_>, Vec<_>) =
        wanted.map(|(index, key)| (find(&key.address), index)).unzip();
    let (mut finds, mut bytes) = (stream::iter(finds).buffered(LOOKUPS), 0);
    for index in indexes {
        let record = match finds.try_next().await? {
            Some(Found { target: Some(_), .. }) => {
                return Err(Error::linked(&keys[index].address.key));
            }
            found => found.and_then(|found| found.record),
        };
        bytes += record.as_ref().map_or(0, Message::encoded_len);
        if bytes > terms.max_bytes {
            return Err(exceeded(*terms));
        }
        workspace.fill(index, record.map(record::detached))?;
    }
    Ok(())
}

/// The span that keeps all objects still, if a batch counts or lists them.
fn fence_for(batch: &Batch) -> Option<Span> {
    let is_needed =
        batch.commands.iter().any(|command| is_over_store(command) && !is_purge(command));
    is_needed.then(|| Span {
        listing: Listing::of(Bytes::new(), false, Role::Object),
        range: AddressRange::default(),
        is_fence: true,
    })
}

fn writes_of(workspace: &Workspace) -> Vec<Write> {
    workspace.writes().map(|(_, write)| write).collect()
}

/// Puts the writes of a second run into the parts. Returns whether the owners can take them.
fn revise(parts: &mut Parts, workspace: &Workspace, uploads: &Uploads) -> bool {
    let mut revised: HashMap<_, _> =
        workspace.writes().map(|(_, w)| (w.address.clone(), w)).collect();
    let mut growth = 0;
    let writes = parts.values_mut().flat_map(|part| &mut part.writes);
    for write in writes.filter(|write| write.new_rules().is_none()) {
        let Some(mut new) = revised.remove(&write.address) else { return false };
        // Its owner has seen to the directories of the first run's puts only.
        let is_put = |write: &Write| matches!(write.action, Action::Put { .. });
        if is_put(&new) && !is_put(write) && write.address.key.contains(&b'/') {
            return false;
        }
        if let Some(content) = oversized(&mut new) {
            let upload = uploads.get(&write.address).filter(|(value, _)| *value == content.value);
            let Some((_, upload)) = upload else { return false };
            (content.value, content.blob) = (Bytes::new(), Some(upload.blob.into()));
        }
        growth += new.max_weight_bytes().saturating_sub(write.max_weight_bytes());
        *write = new;
    }
    growth <= SLACK_BYTES
}
