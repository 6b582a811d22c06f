//! The life of a bucket at one owner: take it over, serve it, hand it on.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::rows::{RULES_KEY, RowValue};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored;
use atoll_engine::rules::Rules;
use atoll_placement::{Address, Bucket, Change, Condition, NodeId, Table, Tenancy};
use atoll_runtime::Problem;
use atoll_store::StorageError;
use atoll_store::bucket::{BucketStore, Databases, Layout};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::buckets::Buckets;
use super::merge_meetings::Meetings;
use super::reaper::Reaper;
use super::served::Served;
use super::transaction::resolve_intents;
use super::watchers::Watchers;
use crate::cache::PageHandOver;
use crate::commit::BufferedStore;
use crate::drain::Draining;
use crate::keepers::recover_tail;
use crate::metrics::NodeMetrics;
use crate::router::Router;

/// The pause before the volume is tried again, and before damage is looked at again.
const RETRY: Duration = Duration::from_millis(200);
const RETRY_DAMAGED: Duration = Duration::from_secs(5);
/// Hand-overs slow each other, and requests wait for each. So a node starts only so many at once.
pub(super) const HAND_OVERS: usize = 2;

/// Opens the buckets that the table gives to this node, and hands them on.
pub(crate) struct BucketLifecycle {
    pub(super) buckets: Arc<Buckets>,
    pub(super) pages: Arc<PageHandOver>,
    pub(super) databases: Arc<Databases>,
    pub(super) watchers: Arc<Watchers>,
    pub(super) reaper: Reaper,
    pub(super) draining: Arc<Draining>,
    pub(super) metrics: Arc<NodeMetrics>,
    pub(super) hand_overs: Semaphore,
    pub(super) meetings: Meetings,
}

impl BucketLifecycle {
    fn router(&self) -> &Router {
        &self.buckets.router
    }

    /// Starts a task for each bucket that the table gives to this node. Never returns.
    pub(crate) async fn run(self: &Arc<Self>) {
        let mut tables = self.router().tables.watch();
        let mut started = Vec::new();
        let mut tasks = JoinSet::new();
        let mut tidying = std::pin::pin!(self.watchers.keep_tidying());
        loop {
            let table = tables.borrow_and_update().clone();
            let owned =
                table.buckets_of(self.router().node).filter_map(|b| Some((b.tenancy()?, b)));
            let before = std::mem::take(&mut started);
            for (tenancy, bucket) in owned {
                started.push(tenancy);
                if !before.contains(&tenancy) {
                    let (lifecycle, bucket) = (self.clone(), bucket.clone());
                    let (problem, failing_since) = Default::default();
                    let task = BucketTask { lifecycle, bucket, tenancy, problem, failing_since };
                    tasks.spawn(task.run(table.clone()));
                }
            }
            tokio::select! {
                _ = tables.changed() => {}
                _ = &mut tidying => {}
                Some(ended) = tasks.join_next() => ended.expect("a bucket's task does not panic"),
            }
        }
    }
}

/// Takes one bucket over, serves it, and hands it on.
struct BucketTask {
    lifecycle: Arc<BucketLifecycle>,
    /// As it was when it was given to this node.
    bucket: Bucket,
    tenancy: Tenancy,
    problem: Problem,
    failing_since: Mutex<Option<Instant>>,
}

impl BucketTask {
    async fn run(self, table: Arc<Table>) {
        let (id, range, pages) =
            (self.bucket.id, table.range_of(&self.bucket), &self.lifecycle.pages);
        let lists = self.bucket.predecessors.iter().map(|former| pages.ask_for(*former, &range));
        let (served, lists) = tokio::join!(self.take_over(&table), join_all(lists));
        let (mut bytes, mut layout, mut _turn) = (0, None, None);
        if let Some(served) = served {
            let has_pages = lists.iter().any(|list| !list.is_empty());
            let inherit = pages.inherit(&range, lists);
            served.store.serve();
            self.lifecycle.buckets.update(id, |health| health.served = Some(served.clone()));
            tracing::info!(bucket = %id, epoch = self.bucket.epoch.0, "serving");
            self.bucket
                .move_reason
                .inspect(|reason| self.lifecycle.metrics.count_migration(*reason));
            let condition = if has_pages { Condition::Warming } else { Condition::Sound };
            let warm_up = async {
                inherit.await;
                let is_announced =
                    |table: &Table| self.in_table(table).is_some_and(|b| b.condition == condition);
                self.lifecycle.router().tables.until(is_announced).await;
                self.leave_condition(Condition::Warming).await;
            };
            _turn = tokio::select! {
                turn = self.serve(&served, condition) => turn,
                _ = async { tokio::join!(warm_up, self.lifecycle.reaper.run(&served), self.keep_filtering(&served)) } => None,
            };
            (bytes, layout) = (served.store.stored_bytes(), Some(served.store.layout().await));
            self.let_go(&served).await;
        }
        self.commit_change(bytes, layout).await;
    }

    /// Fills the sequencer's filter of directories, whenever that is wanted. Never returns.
    async fn keep_filtering(&self, served: &Served) {
        loop {
            sleep(self.lifecycle.router().timing.lease).await;
            if let Err(error) = served.store.show_directories().await {
                tracing::debug!(%error, "cannot read the directories of a bucket");
            }
        }
    }

    /// The commit point of a move, a split or a merge. The owner writes it itself, so that a bucket
    /// that it has let go of never waits for a coordinator.
    async fn commit_change(&self, bytes: u64, layout: Option<Layout>) {
        let (lifecycle, own) = (&self.lifecycle, self.tenancy);
        let table = lifecycle.router().tables.current();
        let Some(bucket) = self.in_table(&table) else { return };
        if let Some(Change::Merge(other)) = bucket.change
            && let Some(other) =
                lifecycle.meetings.meet(own, other, lifecycle.router().timing.renewal()).await
        {
            self.update_table(|table| table.merge([own, other])).await;
        }
        if let Some(target) = bucket.moving_to().and_then(|target| table.member(target)) {
            lifecycle.draining.count(&target.contact.name, bytes);
        }
        let is_ready = |cut: &Address| layout.as_ref().is_some_and(|own| own.allows_cut(cut));
        self.update_table(|table| {
            // The plan may have changed since the last flush.
            if !self.cuts(table).iter().all(is_ready) {
                table.call_off(own);
            }
            table.hand_over(own);
        })
        .await;
        tracing::info!(bucket = %own.bucket, "let go");

        // Otherwise a target would hear of it with its next heartbeat or request.
        let nudge = async |target: NodeId| lifecycle.router().peer(target)?.nudge().await;
        let _ =
            timeout(lifecycle.router().timing.heartbeat(), join_all(bucket.targets().map(nudge)))
                .await;
    }

    /// Opens the bucket, recovers it, and waits out its former owners. Returns `None` if it cannot
    /// be opened and is to move anyway.
    async fn take_over(&self, table: &Table) -> Option<Arc<Served>> {
        let (logs, range) = (table.logs_to_replay(&self.bucket), table.range_of(&self.bucket));
        // The logs were sealed before this table was written, and so before now.
        let leases_over =
            Instant::now() + logs.iter().map(|log| log.lease).max().unwrap_or_default();
        let open = async || {
            let Buckets { committer, volume, router, .. } = &*self.lifecycle.buckets;
            try_join_all(logs.iter().map(|sealed| recover_tail(volume, &router.tables, *sealed)))
                .await?;
            let (databases, log) = (self.lifecycle.databases.clone(), committer.log.clone());
            BucketStore::open(databases, log, &self.bucket, &range, &logs).await
        };
        let store = loop {
            match self.note(open().await).await {
                Some(store) => break store,
                None if self
                    .in_table(&self.lifecycle.router().tables.current())
                    .and_then(Bucket::moving_to)
                    .is_some() =>
                {
                    self.lifecycle.buckets.update(self.bucket.id, |health| health.fault = None);
                    return None;
                }
                None => {}
            }
        };
        let buckets = &self.lifecycle.buckets;
        let served = Served::new(self.tenancy, range, store, buckets.committer.clone());
        self.lifecycle.watchers.add(&served, &self.bucket.predecessors);
        // A hand-over waits for prepared transactions, so only a failure leaves any.
        while !logs.is_empty()
            && self.note(resolve_intents(buckets, &served.store).await).await.is_none()
        {}
        let rules = loop {
            if let Some(rules) = self.note(read_rules(&served.store).await).await {
                break rules;
            }
        };
        rules.search_keys.iter().for_each(|key| _ = served.column_history.covers(key));
        buckets.committer.adopt(Arc::new(rules));
        if !sabotage::has_removed(Safeguard::LeaseWait) {
            sleep_until(leases_over).await;
        }
        Some(Arc::new(served))
    }

    /// Flushes whenever the log or the buffer asks. Returns once the bucket is to change, takes no
    /// more writes, and has everything flushed.
    async fn serve(&self, served: &Served, condition: Condition) -> Option<SemaphorePermit<'_>> {
        let mut rounds = self.lifecycle.buckets.committer.log.flush_rounds();
        self.update_table(|table| {
            table.mark_recovered(self.tenancy);
            table.set_condition(self.tenancy, condition);
        })
        .await;
        let tables = &self.lifecycle.router().tables;
        // Outside the loop, so that a flush keeps the bucket's place in the queue.
        let mut next_turn = std::pin::pin!(self.turn_to_change());
        loop {
            let turn = tokio::select! {
                () = served.store.until_log_asks(&mut rounds) => None,
                () = served.store.until_flush_due() => None,
                turn = &mut next_turn => Some(turn),
            };
            if turn.is_some() {
                served.store.prepare_cuts(&self.cuts(&tables.current())).await;
            }
            loop {
                let flushed = served.store.flush().await;
                served.store.set_faulty(flushed.is_err());
                if self.note(flushed).await.is_some() {
                    break;
                }
            }
            let Some(turn) = turn else { continue };
            next_turn.set(self.turn_to_change());
            // Only what came in during the flush above is left, so writers pause briefly.
            if self.is_to_change(&tables.current()) && served.store.close_to_writes().await {
                return turn;
            }
        }
    }

    /// Resolves once the bucket is to change, and has its turn or has waited a lease for it. A
    /// merge takes none, since its two buckets wait for each other.
    async fn turn_to_change(&self) -> Option<SemaphorePermit<'_>> {
        let router = self.lifecycle.router();
        router.tables.until(|table| self.is_to_change(table)).await;
        if let Some(Change::Merge(_)) = self.in_table(&router.tables.current())?.change {
            return None;
        }
        timeout(router.timing.lease, self.lifecycle.hand_overs.acquire()).await.ok()?.ok()
    }

    async fn let_go(&self, served: &Served) {
        self.lifecycle.buckets.update(self.bucket.id, |health| health.served = None);
        served.history.end();
        served.column_history.end();
        tokio::join!(
            self.lifecycle.pages.bequeath(&served.range, self.tenancy),
            served.store.close()
        );
    }

    fn in_table<'t>(&self, table: &'t Table) -> Option<&'t Bucket> {
        table.bucket(self.bucket.id).filter(|bucket| bucket.tenancy() == Some(self.tenancy))
    }

    /// The addresses at which the bucket is to be split.
    fn cuts(&self, table: &Table) -> Vec<Address> {
        match self.in_table(table).and_then(|bucket| bucket.change.as_ref()) {
            Some(Change::Split(pieces)) => pieces[1..].iter().map(|p| p.start.clone()).collect(),
            _ => Vec::new(),
        }
    }

    fn is_to_change(&self, table: &Table) -> bool {
        self.in_table(table).is_some_and(|bucket| bucket.change.is_some())
    }

    /// Records how a step went. After a failure it pauses, for the caller to try again.
    async fn note<T>(&self, result: Result<T, StorageError>) -> Option<T> {
        self.lifecycle
            .buckets
            .update(self.bucket.id, |health| health.fault = result.as_ref().err().cloned());
        match &result {
            Ok(_) => {
                self.problem.clear();
                if self.failing_since.lock().take().is_some() {
                    self.leave_condition(Condition::Stuck).await;
                }
            }
            Err(error) => {
                self.problem.report(error);
                let since = *self.failing_since.lock().get_or_insert_with(Instant::now);
                if since.elapsed() > self.lifecycle.router().timing.lease {
                    let stuck =
                        |table: &mut Table| table.set_condition(self.tenancy, Condition::Stuck);
                    // The next failure tries again.
                    let _ = self.lifecycle.router().tables.update(stuck).await;
                }
                sleep(if error.is_transient() { RETRY } else { RETRY_DAMAGED }).await;
            }
        }
        result.ok()
    }

    async fn leave_condition(&self, past: Condition) {
        self.update_table(|table| {
            if self.in_table(table).is_some_and(|bucket| bucket.condition == past) {
                table.set_condition(self.tenancy, Condition::Sound);
            }
        })
        .await;
    }

    async fn update_table(&self, change: impl Fn(&mut Table)) {
        while let Err(error) = self.lifecycle.router().tables.update(&change).await {
            self.problem.report(&error);
            sleep(RETRY).await;
        }
        self.problem.clear();
    }
}

async fn read_rules(store: &BufferedStore) -> Result<Rules, StorageError> {
    let rules = store.published(RULES_KEY).await?.map(stored::Rules::from_row_value).transpose();
    let rules =
        rules.map_err(|error| StorageError::damaged(format!("buckets/{}", store.id), error));
    Ok(rules?.unwrap_or_default().into())
}
