//! Gets a request to the owner of its address, through any change of owners.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use atoll_placement::{Address, NodeId, Table};
use atoll_runtime::Error;
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::Lane;
use atoll_server::Control;
use atoll_store::tables::Tables;
use backon::{BackoffBuilder, ExponentialBuilder};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::transport::{Counterpart, Peer, Peers};

const PAUSES: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(5)).without_max_times();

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
        let member = table.member(id).ok_or_else(|| has_left(id))?;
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
        let owner = |table: &Table| table.bucket_at(address).owner;
        self.keep_trying(owner, |owner| self.at_node(owner, &attempt)).await
    }

    /// Calls `attempt` with what `aim` finds in the table, until it gets an answer. It pauses
    /// between tries, but not once `aim` finds something else.
    pub(crate) async fn keep_trying<A: Clone + PartialEq, T, F>(
        &self,
        aim: impl Fn(&Table) -> A,
        attempt: impl Fn(A) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = Instant::now() + self.timing.request();
        let mut pauses = PAUSES.with_max_delay(self.timing.retry()).build();
        let mut cause = None;
        loop {
            let target = aim(&self.tables.current());
            match timeout_at(deadline, attempt(target.clone())).await {
                Ok(Err(Error::Unavailable(why))) => cause = Some(why),
                Ok(answer) => return answer,
                Err(_) => {}
            }
            if Instant::now() >= deadline {
                let silence = || "the owner of the key did not answer in time".into();
                return Err(Error::Unavailable(cause.unwrap_or_else(silence)));
            }
            tokio::select! {
                () = self.tables.until(|table| aim(table) != target) => {}
                () = sleep(pauses.next().unwrap_or_default()) => {}
            }
        }
    }

    /// Like [`Self::keep_trying`], for a write with a request id. A try that had no answer may have
    /// taken effect, so a later one's failure is passed on only if it holds for both.
    pub(crate) async fn keep_writing<A: Clone + PartialEq, T, F>(
        &self,
        aim: impl Fn(&Table) -> A,
        attempt: impl Fn(A) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let tries = AtomicU32::new(0);
        let counted = |target| {
            tries.fetch_add(1, Ordering::Relaxed);
            attempt(target)
        };
        match self.keep_trying(aim, counted).await {
            Err(error) if tries.load(Ordering::Relaxed) > 1 => Err(error.after_no_answer()),
            result => result,
        }
    }

    /// Calls `attempt` once at an owner.
    pub(crate) async fn at_node<T, F>(
        &self,
        owner: Option<NodeId>,
        attempt: impl FnOnce(Route) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let routed = async |owner| {
            attempt(if owner == self.node { Route::Here } else { Route::To(self.peer(owner)?) })
                .await
        };
        self.while_member(owner, routed).await
    }

    /// Like [`Self::at_node`], for a caller that finds its own way there.
    pub(crate) async fn while_member<T, F>(
        &self,
        owner: Option<NodeId>,
        attempt: impl FnOnce(NodeId) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let owner = owner.ok_or_else(no_owner)?;
        // An owner that has left may never answer. One that handed the bucket over will.
        tokio::select! {
            biased;
            result = attempt(owner) => result,
            () = self.tables.until(|table| table.member(owner).is_none()) => Err(has_left(owner)),
        }
    }
}

impl Peers for Router {
    fn to(&self, node: NodeId) -> Result<Arc<dyn Counterpart>, Error> {
        Ok(self.peer(node)?)
    }
}

pub(crate) fn no_owner() -> Error {
    Error::Unavailable("no node owns the key yet; is a coordinator running?".into())
}

fn has_left(node: NodeId) -> Error {
    Error::Unavailable(format!("node {node} has left"))
}
