//! Tells owners how ballots have ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_core::Ballot;
use atoll_placement::NodeId;
use futures::future::join_all;
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use crate::owner::Owner;
use crate::router::{Route, Router};

/// The ballots that one owner is to commit, and those that it is to abort.
#[derive(Default)]
struct Outcomes {
    commits: Vec<Ballot>,
    aborts: Vec<Ballot>,
}

/// What is to be told, by owner.
#[derive(Default)]
pub(super) struct News(BTreeMap<NodeId, Outcomes>);

impl News {
    pub(super) fn add(&mut self, ballot: Ballot, owners: &[NodeId], commits: bool) {
        for owner in owners {
            let own = self.0.entry(*owner).or_default();
            if commits { own.commits.push(ballot) } else { own.aborts.push(ballot) }
        }
    }
}

#[derive(Clone)]
pub(crate) struct Announcer {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    /// A node that stops waits briefly for these tasks.
    pub(in crate::objects) tasks: TaskTracker,
}

impl Announcer {
    /// Tells the owners in the background. Calls `done` once neither they nor their successors will
    /// look for any of the commits on the volume.
    pub(super) fn announce(&self, news: News, done: impl FnOnce() + Send + 'static) {
        let announcer = self.clone();
        self.tasks.spawn(async move {
            join_all(news.0.iter().map(|(owner, outcomes)| announcer.tell(*owner, outcomes))).await;
            done();
        });
    }

    /// An abort gets one try. An owner that misses it finds the ballot aborted after a lease.
    async fn tell(&self, owner: NodeId, Outcomes { commits, aborts }: &Outcomes) {
        let (router, tables) = (&self.router, &self.router.tables);
        let send = async |route| match route {
            Route::Here => self.owner.resolver.decide(commits, aborts).await,
            Route::To(peer) => peer.batches.decide(commits, aborts).await,
        };
        while router.at_node(Some(owner), &send).await.is_err() && !commits.is_empty() {
            if tables.current().member(owner).is_none() {
                return tables.until(|table| table.has_recovered_from(owner)).await;
            }
            sleep(router.timing.retry()).await;
        }
    }
}
