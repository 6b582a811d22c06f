//! The life of a bucket at one owner: take it over, serve it, hand it on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_placement::{Bucket, BucketId, Epoch, Table};
use tokio::sync::RwLock;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::Owner;
use super::buckets::Served;
use crate::problem::Problem;
use crate::sabotage::{self, Safeguard};
use crate::storage::StorageError;
use crate::storage::bucket::BucketStore;

/// The pause before the volume is tried again, and before damage is looked at again.
const RETRY: Duration = Duration::from_millis(200);
const RETRY_DAMAGED: Duration = Duration::from_secs(5);

impl Owner {
    /// Starts a tenure for each bucket that the table gives to this node. Never returns.
    pub(crate) async fn run(self: &Arc<Self>) {
        let mut tables = self.router.tables.watch();
        let mut started: HashMap<BucketId, Epoch> = HashMap::new();
        let mut tenures = JoinSet::new();
        loop {
            let table = tables.borrow_and_update().clone();
            for bucket in table.buckets_of(self.router.node) {
                if started.insert(bucket.id, bucket.epoch) != Some(bucket.epoch) {
                    let (owner, bucket) = (self.clone(), bucket.clone());
                    tenures.spawn(
                        Tenure { owner, bucket, problem: Problem::default() }.run(table.clone()),
                    );
                }
            }
            tokio::select! {
                _ = tables.changed() => {}
                Some(ended) = tenures.join_next() => ended.expect("a tenure does not panic"),
            }
        }
    }
}

struct Tenure {
    owner: Arc<Owner>,
    /// As it was when it was given to this node.
    bucket: Bucket,
    problem: Problem,
}

impl Tenure {
    async fn run(self, table: Arc<Table>) {
        let (id, epoch) = (self.bucket.id, self.bucket.epoch);
        let mut bytes = 0;
        if let Some(served) = self.take_over(&table).await {
            self.owner.buckets.update(id, |health| health.served = Some(served.clone()));
            tracing::info!(bucket = %id, epoch = epoch.0, "serving");
            self.bucket.move_reason.inspect(|reason| self.owner.metrics.count_migration(*reason));
            tokio::select! {
                () = self.serve(&served) => {}
                () = self.owner.keep_reaping(&served) => {}
            }
            bytes = served.store.installed_bytes();
            self.let_go(&served).await;
        }
        let table = self.owner.router.tables.current();
        if let Some(target) = table.bucket(id).and_then(|bucket| table.member(bucket.moving_to?)) {
            self.owner.draining.count(&target.contact.name, bytes);
        }
        // The commit point of the move. The owner writes it itself, so that a bucket that it has
        // let go of never waits for a coordinator.
        self.update_table(|table| table.hand_over(id, epoch)).await;
        tracing::info!(bucket = %id, "handed over");
    }

    /// Opens the bucket, recovers it, and waits out its former owners. Returns `None` if it cannot
    /// be opened and is to move anyway.
    async fn take_over(&self, table: &Table) -> Option<Arc<Served>> {
        let logs = table.logs_to_replay(&self.bucket);
        // The logs were sealed before this table was written, and so before now.
        let leases_over =
            Instant::now() + logs.iter().map(|log| log.lease).max().unwrap_or_default();
        let store = loop {
            let (databases, log) = (self.owner.databases.clone(), self.owner.log.clone());
            let opened = BucketStore::open(databases, log, &self.bucket, &logs).await;
            match self.note(opened).await {
                Some(store) => break store,
                None if self.is_to_move(&self.owner.router.tables.current()) => {
                    self.owner.buckets.update(self.bucket.id, |health| health.fault = None);
                    return None;
                }
                None => {}
            }
        };
        if !sabotage::has_removed(Safeguard::LeaseWait) {
            sleep_until(leases_over).await;
        }
        Some(Arc::new(Served {
            range: table.range_of(&self.bucket),
            store,
            writable: RwLock::new(true),
        }))
    }

    /// Installs whenever the log asks. Returns once the bucket is to move, takes no more writes,
    /// and has everything installed.
    async fn serve(&self, served: &Served) {
        let mut rounds = self.owner.log.install_rounds();
        self.update_table(|table| table.mark_recovered(self.bucket.id, self.bucket.epoch)).await;
        let tables = &self.owner.router.tables;
        loop {
            tokio::select! {
                _ = rounds.changed() => {}
                () = served.store.until_broken() => {}
                () = tables.until(|table| self.is_to_move(table)) => {}
            }
            while self.note(served.store.install().await).await.is_none() {}
            if self.is_to_move(&tables.current()) {
                // Only what came in during the install above is left, so writers pause briefly.
                let mut writable = served.writable.write().await;
                if served.store.install().await.is_ok() {
                    *writable = false;
                    return;
                }
            }
        }
    }

    async fn let_go(&self, served: &Served) {
        self.owner.buckets.update(self.bucket.id, |health| health.served = None);
        tokio::join!(self.owner.manager.recall_range(&served.range), served.store.close());
    }

    fn is_to_move(&self, table: &Table) -> bool {
        table
            .bucket(self.bucket.id)
            .is_some_and(|b| b.epoch == self.bucket.epoch && b.moving_to.is_some())
    }

    /// Records how a step went. After a failure it pauses, for the caller to try again.
    async fn note<T>(&self, result: Result<T, StorageError>) -> Option<T> {
        self.owner
            .buckets
            .update(self.bucket.id, |health| health.fault = result.as_ref().err().cloned());
        match &result {
            Ok(_) => self.problem.clear(),
            Err(error) => {
                self.problem.report(error);
                sleep(if error.is_transient() { RETRY } else { RETRY_DAMAGED }).await;
            }
        }
        result.ok()
    }

    async fn update_table(&self, change: impl Fn(&mut Table)) {
        while let Err(error) = self.owner.router.tables.update(&change).await {
            self.problem.report(&error);
            sleep(RETRY).await;
        }
        self.problem.clear();
    }
}
