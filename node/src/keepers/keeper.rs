//! What a node holds for other owners, and how that reaches the volume without them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use atoll_api::internal::KeepRequest;
use atoll_core::sabotage::{self, Safeguard};
use atoll_placement::NodeId;
use atoll_runtime::pool::{Pool, Reservation};
use atoll_runtime::{Error, Problem};
use atoll_store::Volume;
use atoll_store::log::tail;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::router::Router;

/// What it has of one owner.
#[derive(Default)]
struct Held {
    /// By their place in the owner's log.
    commits: BTreeMap<u64, (Bytes, Reservation)>,
    /// The commits up to this place are on the volume. A late message may still bring some of them,
    /// which are then ignored.
    stored: u64,
}

pub(crate) struct Keeper {
    router: Arc<Router>,
    volume: Volume,
    /// Kept commits take their memory from the same pool as this node's own.
    buffer: Pool,
    owners: Mutex<HashMap<NodeId, Held>>,
    stopping: CancellationToken,
    /// One for each owner, which ends when its file is written.
    watchers: TaskTracker,
}

impl Keeper {
    pub(crate) fn new(router: Arc<Router>, volume: Volume, buffer: Pool) -> Arc<Self> {
        let (owners, stopping, watchers) = Default::default();
        Arc::new(Self { router, volume, buffer, owners, stopping, watchers })
    }

    /// An owner's file is written only once it can be engaged no more.
    pub(crate) fn engage(self: &Arc<Self>, owner: NodeId) -> Result<(), Error> {
        let mut owners = self.owners.lock();
        if self.stopping.is_cancelled() {
            return Err(Error::stopping());
        }
        if self.router.tables.current().member(owner).is_none() {
            return Err(Error::Unavailable("the owner is no member".into()));
        }
        owners.entry(owner).or_insert_with(|| {
            self.watchers.spawn(self.clone().watch(owner));
            Held::default()
        });
        Ok(())
    }

    /// Returns whether it had room.
    pub(crate) fn keep(&self, request: KeepRequest) -> Result<bool, Error> {
        let KeepRequest { owner, ticket, commits, stored } = request;
        let mut owners = self.owners.lock();
        let held = owners.get_mut(&NodeId(owner));
        let held =
            held.ok_or_else(|| Error::Unavailable("it keeps nothing more for the owner".into()))?;
        held.stored = held.stored.max(stored);
        held.commits = held.commits.split_off(&held.stored.saturating_add(1));
        if commits.is_empty() || ticket <= held.stored {
            return Ok(true);
        }
        let room = self.buffer.try_reserve(commits.len());
        Ok(room.map(|room| held.commits.insert(ticket, (commits, room))).is_some())
    }

    /// Takes nothing more, and resolves once all that it holds is on the volume.
    pub(crate) async fn stop(&self) {
        {
            let _owners = self.owners.lock();
            self.stopping.cancel();
        }
        self.watchers.close();
        self.watchers.wait().await;
    }

    async fn watch(self: Arc<Self>, owner: NodeId) {
        let gone = self.router.tables.until(|table| table.member(owner).is_none());
        self.stopping.run_until_cancelled(gone).await;
        let mut held = self.owners.lock().remove(&owner).unwrap_or_default().commits;
        if sabotage::has_removed(Safeguard::Keeping) {
            held.clear();
        }
        let (commits, _room): (Vec<_>, Vec<_>) = held.into_values().unzip();
        let (commits, node, problem) =
            (Bytes::from(commits.concat()), self.router.node, Problem::default());
        while let Err(error) = tail::write_kept(&self.volume, owner, node, commits.clone()).await {
            problem.report(&error);
            sleep(self.router.timing.retry()).await;
        }
    }
}
