//! Gets a request to the owner of its address, through any change of owners.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_placement::{Address, NodeId, Table};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::error::Error;
use crate::grpc::{Control, Peer};
use crate::lease::Timing;
use crate::pool::Lane;
use crate::storage::tables::Tables;

const FIRST_PAUSE: Duration = Duration::from_millis(5);

pub(crate) enum Route {
    Here,
    To(Arc<Peer>),
}

pub(crate) struct Router {
    pub(crate) node: NodeId,
    pub(crate) tables: Arc<Tables>,
    pub(crate) timing: Timing,
    control: Arc<Control>,
    peers: Mutex<HashMap<NodeId, Arc<Peer>>>,
}

impl Router {
    pub(crate) fn new(
        node: NodeId,
        tables: Arc<Tables>,
        timing: Timing,
        control: Arc<Control>,
    ) -> Self {
        Self { node, tables, timing, control, peers: Mutex::default() }
    }

    /// The connection to another member.
    pub(crate) fn peer(&self, id: NodeId) -> Result<Arc<Peer>, Error> {
        let mut peers = self.peers.lock();
        if let Some(peer) = peers.get(&id) {
            return Ok(peer.clone());
        }
        let table = self.tables.current();
        peers.retain(|id, _| table.member(*id).is_some());
        let member =
            table.member(id).ok_or_else(|| Error::Unavailable(format!("node {id} has left")))?;
        let peer = Arc::new(Peer::new(self.node, member, self.tables.clone(), &self.control)?);
        peers.insert(id, peer.clone());
        Ok(peer)
    }

    /// The lane of the node that requests for an address would wait for. During a failover that is
    /// the one that failed, and not its successor.
    pub(crate) fn lane(&self, address: &Address) -> Lane {
        let table = self.tables.current();
        let bucket = table.bucket_at(address);
        bucket
            .recover_from
            .first()
            .or(bucket.owner.as_ref())
            .map_or_else(Lane::default, |node| Lane(node.0))
    }

    /// Calls `attempt` at the address's owner until it gets an answer. It may run more than once,
    /// and may be dropped half-way.
    pub(crate) async fn at_owner<T, F>(
        &self,
        address: &Address,
        attempt: impl Fn(Route) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = Instant::now() + self.timing.request();
        let mut pause = FIRST_PAUSE;
        let mut cause = "the owner of the key did not answer in time".to_owned();
        loop {
            let owner = self.tables.current().bucket_at(address).owner;
            let once = async {
                let route = match owner {
                    Some(owner) if owner == self.node => Route::Here,
                    Some(owner) => Route::To(self.peer(owner)?),
                    None => {
                        return Err(Error::Unavailable(
                            "no node owns the key yet; is a coordinator running?".into(),
                        ));
                    }
                };
                attempt(route).await
            };
            // An owner that has left may never answer. One that handed the bucket over will.
            let has_left = |table: &Table| owner.is_some_and(|owner| table.member(owner).is_none());
            let has_changed = |table: &Table| table.bucket_at(address).owner != owner;
            tokio::select! {
                biased;
                result = once => match result {
                    Err(Error::Unavailable(why)) => cause = why,
                    answer => return answer,
                },
                () = self.tables.until(has_left) => {}
                () = sleep_until(deadline) => {}
            }
            if Instant::now() >= deadline {
                return Err(Error::Unavailable(cause));
            }
            tokio::select! {
                () = self.tables.until(has_changed) => {}
                () = sleep(pause) => pause = (pause * 2).min(self.timing.retry()),
            }
        }
    }
}
