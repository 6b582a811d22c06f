//! What the node that a client asks does to commit its transaction.

use std::sync::Arc;

use atoll_engine::transaction::{Parts, Transaction, Verdict};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};

use super::attempt::{Attempt, Owners, rival};
use crate::cache::Cache;
use crate::metrics::NodeMetrics;
use crate::objects::dispatcher::Dispatcher;
use crate::objects::purge_guard::PurgeGuard;
use crate::owner::Owner;
use crate::record;
use crate::router::{Route, Router};
use crate::usage::Usage;

/// How a transaction ended.
#[derive(Debug)]
pub(crate) enum Ending {
    /// With the outcome of each write.
    Committed(Vec<Outcome>),
    /// This key is not as it was read.
    Conflict(Address),
}

/// Commits transactions, with one owner or with several.
pub(crate) struct Transactions {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    pub(in crate::objects) cache: Arc<Cache>,
    pub(in crate::objects) owners: Arc<Owners>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) purge_guard: Arc<PurgeGuard>,
    pub(in crate::objects) usage: Arc<Usage>,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Transactions {
    pub(crate) async fn commit(
        &self,
        rights: &Rights,
        transaction: Transaction,
    ) -> Result<Ending, Error> {
        let read = transaction.reads.iter().map(|read| &read.address.key);
        for key in read.chain(transaction.spans.iter().map(|span| span.listing.directory())) {
            rights.check(Right::Read, key)?;
        }
        for write in &transaction.writes {
            rights.check(Right::Write, &write.address.key)?;
            let size = if let Action::Put { content, .. } = &write.action {
                self.owner.space.admit((write.address.key.len() + content.value.len()) as u64)?;
                content.value.len()
            } else {
                0
            };
            self.usage.note_write(&write.address, size);
        }
        if transaction.writes.iter().any(|write| write.action != Action::Delete) {
            self.purge_guard.note_grpc_write().await?;
        }
        let ending = match self.is_valid_in_memory(&transaction) {
            true => Ending::Committed(Vec::new()),
            false => {
                let parts = |table: &_| transaction.parts(table);
                self.router
                    .keep_writing(parts, |parts| self.try_commit(&transaction, parts))
                    .await?
            }
        };
        self.metrics.count_transaction(matches!(ending, Ending::Committed(_)));
        Ok(ending)
    }

    /// Begins a try whose steps the caller takes.
    pub(crate) fn attempt(&self) -> Attempt {
        Attempt::new(&self.owners)
    }

    /// Whether a transaction only reads, and this node's own pages show that nothing has changed.
    pub(super) fn is_valid_in_memory(
        &self,
        Transaction { reads, spans, writes, .. }: &Transaction,
    ) -> bool {
        let is_unchanged = |index: usize, content| {
            let now = record::live(content).map(Option::unwrap_or_default);
            now.is_ok_and(|now| now.version == reads[index].version && now.link.is_none())
        };
        writes.is_empty()
            && spans.is_empty()
            && self.cache.holds_all(reads.iter().map(|read| &read.address), is_unchanged)
    }

    async fn try_commit(&self, transaction: &Transaction, parts: Parts) -> Result<Ending, Error> {
        match self.try_parts(transaction, parts).await {
            Ok(Verdict::Valid) => Ok(Ending::Committed(Vec::new())),
            Ok(Verdict::Committed(outcomes)) => Ok(Ending::Committed(outcomes)),
            Ok(Verdict::Changed(mut keys)) => {
                self.refuse(transaction).await.map(|()| Ending::Conflict(keys.swap_remove(0)))
            }
            Err(refusal @ Error::Refused(..)) => self.refuse(transaction).await.and(Err(refusal)),
            Err(other) => Err(other),
        }
    }

    /// One try at a transaction that was planned.
    pub(in crate::objects) async fn try_once(
        &self,
        planned: &Transaction,
    ) -> Result<Verdict, Error> {
        self.try_parts(planned, planned.parts(&self.router.tables.current())).await
    }

    async fn try_parts(&self, transaction: &Transaction, parts: Parts) -> Result<Verdict, Error> {
        let Some((owner, whole)) = parts.first_key_value().filter(|_| parts.len() == 1) else {
            return self.attempt().commit(transaction, &parts).await;
        };
        let commit = async |route| match route {
            Route::Here => self.owner.participant.commit_alone(whole.clone()).await,
            Route::To(peer) => peer.hold(None, whole.clone()).await,
        };
        self.router.at_node(*owner, commit).await
    }

    /// An earlier try may have committed, or may still be on its way. The receipt of the first
    /// write tells the one, and stops the other.
    async fn refuse(&self, transaction: &Transaction) -> Result<(), Error> {
        if let Some(first) = transaction.writes.first()
            && !matches!(
                self.dispatcher.write(Write { action: Action::Refuse, ..first.clone() }).await?,
                Outcome::Conflict { .. }
            )
        {
            return Err(rival());
        }
        Ok(())
    }
}
