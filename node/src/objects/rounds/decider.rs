//! Decides a driver's ballots. All that are ready share one append to its log of decisions.

use std::sync::Arc;

use atoll_core::Ballot;
use atoll_placement::NodeId;
use atoll_runtime::clock::unix_ms;
use atoll_store::Volume;
use atoll_store::log::decisions::DecisionLog;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

use super::announcer::{Announcer, News};
use super::ballots::{Ballots, Ready};

/// Hears whether a ballot has committed.
type Waiter = oneshot::Sender<bool>;

pub(crate) struct Decider {
    ballots: Arc<Mutex<Ballots<Waiter>>>,
    /// What the ballots' clock counts from.
    origin: Instant,
    /// Signals that a ballot is ready, or that a ready one's base has been aborted.
    changed: Notify,
    log: tokio::sync::Mutex<DecisionLog>,
    volume: Volume,
    announcer: Announcer,
}

/// A ballot whose owners are voting. It is aborted when this is dropped.
pub(super) struct Poll<'a> {
    decider: &'a Decider,
    pub(super) ballot: Ballot,
    /// Empty once the decider has the ballot.
    owners: Vec<NodeId>,
}

impl Poll<'_> {
    /// Call it once all owners have voted for it. Returns whether it has committed. If this future is
    /// dropped, it may still commit.
    pub(super) async fn commit(mut self, bases: Vec<u64>) -> bool {
        let ((waiter, outcome), owners) = (oneshot::channel(), std::mem::take(&mut self.owners));
        self.decider.ballots.lock().add_ready(Ready { ballot: self.ballot, owners, bases, waiter });
        self.decider.changed.notify_one();
        // The decider answers every ballot, unless the process is ending.
        let Ok(has_committed) = outcome.await else { return std::future::pending().await };
        has_committed
    }
}

impl Drop for Poll<'_> {
    fn drop(&mut self) {
        if !self.owners.is_empty() && tokio::runtime::Handle::try_current().is_ok() {
            self.decider.abort(self.ballot, &self.owners);
        }
    }
}

impl Decider {
    pub(crate) fn new(volume: Volume, announcer: Announcer) -> Self {
        let (node, timing) = (announcer.router.node, announcer.router.timing);
        Self {
            ballots: Arc::new(Mutex::new(Ballots::new(node, unix_ms() * 1000))),
            origin: Instant::now(),
            changed: Notify::new(),
            log: DecisionLog::new(volume.clone(), node, timing).into(),
            volume,
            announcer,
        }
    }

    /// Begins a ballot with a number above `above`. It must have at least one owner.
    pub(super) fn begin(&self, owners: Vec<NodeId>, above: u64) -> Poll<'_> {
        let ballot = self.ballots.lock().begin(self.origin.elapsed().as_micros() as u64, above);
        Poll { decider: self, ballot, owners }
    }

    /// Also for an owner that has voted for a ballot after that was aborted.
    pub(super) fn abort(&self, ballot: Ballot, owners: &[NodeId]) {
        let (mut news, mut ballots) = (News::default(), self.ballots.lock());
        ballots.forget(ballot);
        if ballots.has_ready() {
            self.changed.notify_one();
        }
        drop(ballots);
        news.add(ballot, owners, false);
        self.announcer.announce(news, || {});
    }

    /// Never returns.
    pub(crate) async fn run(&self) {
        let decide = async {
            loop {
                self.changed.notified().await;
                // The votes that have arrived together should share the append.
                tokio::task::yield_now().await;
                self.decide_ready().await;
            }
        };
        let collect = async {
            loop {
                sleep(self.announcer.router.timing.renewal()).await;
                self.collect(false).await;
            }
        };
        tokio::join!(decide, collect);
    }

    /// Deletes the files of the log that no owner will ask for. If that fails, they stay.
    pub(crate) async fn collect(&self, is_stopping: bool) {
        let spent = {
            let mut log = self.log.lock().await;
            log.rest(is_stopping);
            let mut ballots = self.ballots.lock();
            ballots.first_slot = log.first_slot();
            log.take_spent(&ballots.needed_slots())
        };
        if !spent.is_empty()
            && let Err(error) = self.volume.delete(spent).await
        {
            tracing::warn!(%error, "cannot delete spent decisions");
        }
    }

    async fn decide_ready(&self) {
        let mut log = self.log.lock().await;
        let [chosen, aborts] =
            self.ballots.lock().take_decidable(|first_slot| log.takes(first_slot));
        self.finish(aborts, false);
        if !chosen.is_empty() {
            let has_committed =
                log.commit(chosen.iter().map(|own| own.ballot.number).collect()).await;
            self.ballots.lock().first_slot = log.first_slot();
            self.finish(chosen, has_committed);
        }
    }

    fn finish(&self, decided: Vec<Ready<Waiter>>, have_committed: bool) {
        if decided.is_empty() {
            return;
        }
        let (mut news, all) =
            (News::default(), Vec::from_iter(decided.iter().map(|own| own.ballot)));
        let mut ballots = self.ballots.lock();
        for Ready { ballot, owners, .. } in &decided {
            if have_committed {
                ballots.mark_committed(*ballot)
            } else {
                ballots.forget(*ballot)
            }
            news.add(*ballot, owners, have_committed);
        }
        if ballots.has_ready() && !have_committed {
            self.changed.notify_one();
        }
        drop(ballots);
        let ballots = self.ballots.clone();
        self.announcer.announce(news, move || {
            let mut ballots = ballots.lock();
            all.into_iter().for_each(|ballot| ballots.forget(ballot));
        });
        decided.into_iter().for_each(|own| _ = own.waiter.send(have_committed));
    }
}
