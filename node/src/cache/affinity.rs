//! Which node is to run a job, that is, to read the objects of a query or of a batch.
//!
//! It is the one that caches most of them and is not overloaded, else the least loaded. A node's
//! load is the number of jobs that it runs. Others learn that from its replies.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_cache::{Item, Located};
use atoll_placement::{Address, NodeId};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::local_pages::LocalPages;
use super::manager::Manager;
use crate::clock::now;
use crate::router::Router;
use crate::transport::Peers;

/// How many of a job's objects stand for all of them.
const SAMPLE: usize = 64;
/// A node is overloaded with this many jobs more than twice those of the least loaded.
const SPARE_JOBS: u32 = 8;
/// A report of a node's load counts for this long.
const REPORT_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Load {
    /// The jobs that this node has started there.
    started: u32,
    /// The others that it last reported, and when.
    reported: Option<(u32, Instant)>,
}

/// The load of each node, as this one knows it.
#[derive(Default)]
pub(crate) struct Jobs(Mutex<BTreeMap<NodeId, Load>>);

/// Counts as load until it is dropped.
pub(crate) struct Job<'a> {
    jobs: &'a Jobs,
    node: NodeId,
}

impl Jobs {
    pub(crate) fn start(&self, node: NodeId) -> Job<'_> {
        self.0.lock().entry(node).or_default().started += 1;
        Job { jobs: self, node }
    }

    /// Takes another node's word on how many it runs.
    pub(crate) fn hear(&self, node: NodeId, jobs: u32) {
        let mut all = self.0.lock();
        all.retain(|_, load| load.total() > 0);
        let load = all.entry(node).or_default();
        load.reported = Some((jobs.saturating_sub(load.started), Instant::now()));
    }

    pub(crate) fn at(&self, node: NodeId) -> u32 {
        self.0.lock().get(&node).map_or(0, Load::total)
    }
}

impl Load {
    fn total(&self) -> u32 {
        let others = self.reported.filter(|(_, at)| at.elapsed() < REPORT_LIFETIME);
        self.started + others.map_or(0, |(jobs, _)| jobs)
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        self.jobs.0.lock().entry(self.node).and_modify(|load| load.started -= 1);
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    node: NodeId,
    held: usize,
    jobs: u32,
}

/// Of equals, the first is chosen.
fn choose(candidates: &[Candidate]) -> Option<NodeId> {
    let least = candidates.iter().map(|candidate| candidate.jobs).min()?;
    let able = candidates.iter().filter(|candidate| candidate.jobs < 2 * least + SPARE_JOBS);
    able.min_by_key(|candidate| (Reverse(candidate.held), candidate.jobs)).map(|best| best.node)
}

/// Chooses the node that runs a job.
pub(crate) struct Affinity {
    pub(crate) jobs: Jobs,
    pub(super) manager: Arc<Manager>,
    pub(super) local: Arc<LocalPages>,
    pub(super) router: Arc<Router>,
    pub(super) peers: Arc<dyn Peers>,
}

impl Affinity {
    /// The node that is to read these objects.
    pub(crate) async fn choose_reader(&self, addresses: &[Address]) -> NodeId {
        let (table, own) = (self.router.tables.current(), self.router.node);
        let sample = || addresses.iter().step_by(addresses.len().div_ceil(SAMPLE).max(1));
        if table.members.len() < 2
            || (self.jobs.at(own) < SPARE_JOBS && self.local.holds_all(sample(), |_, _| true))
        {
            return own;
        }
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for address in sample() {
            parts.entry(table.bucket_at(address).owner).or_default().push(address.clone());
        }
        let ask = async |(manager, addresses): (Option<NodeId>, Vec<Address>)| {
            if manager? == own {
                return Some(self.locate(&addresses).holders);
            }
            let peer = self.peers.to(manager?).ok()?;
            let reply = timeout(self.router.timing.heartbeat(), peer.locate(addresses)).await;
            let Located { holders, jobs } = reply.ok()?.ok()?;
            self.jobs.hear(manager?, jobs);
            Some(holders)
        };
        let mut held = BTreeMap::<NodeId, usize>::new();
        for node in join_all(parts.into_iter().map(ask)).await.into_iter().flatten().flatten() {
            *held.entry(node).or_default() += 1;
        }

        // This node comes first, and each node has another after itself.
        let mut nodes = Vec::from_iter(table.members.iter().map(|member| member.id));
        let place = nodes.iter().position(|node| *node == own).unwrap_or(0);
        nodes.rotate_left(place);
        {
            let (state, now) = (self.manager.state.lock(), now());
            let lease = self.router.timing.lease;
            nodes.retain(|node| *node == own || state.followers.is_responsive(*node, now, lease));
        }
        let candidate = |node| Candidate {
            node,
            held: held.get(&node).copied().unwrap_or(0),
            jobs: self.jobs.at(node),
        };
        choose(&Vec::from_iter(nodes.into_iter().map(candidate))).unwrap_or(own)
    }

    /// Who holds some of the objects that this node manages.
    pub(crate) fn locate(&self, addresses: &[Address]) -> Located {
        let (state, own, mut holders) = (self.manager.state.lock(), self.router.node, Vec::new());
        for item in addresses.iter().cloned().map(Item::object) {
            match state.page_table.page_at(&item) {
                Some((_, entry)) => {
                    holders.extend(entry.copies.iter().filter(|c| !c.leaving).map(|c| c.node));
                }
                None => holders.extend(self.local.holder.lock().own_flat(&item).map(|_| own)),
            }
        }
        Located { holders, jobs: self.jobs.at(own) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The index of the chosen one, among nodes that hold so many objects and run so many jobs.
    fn chosen(nodes: &[(usize, u32)]) -> u64 {
        let candidate = |(id, &(held, jobs))| Candidate { node: NodeId(id), held, jobs };
        choose(&Vec::from_iter((0..).zip(nodes).map(candidate))).unwrap().0
    }

    #[test]
    fn a_job_goes_to_the_node_that_holds_most_unless_that_is_overloaded() {
        assert_eq!(chosen(&[(1, 0), (9, 7), (5, 0)]), 1);
        assert_eq!(chosen(&[(1, 0), (9, 8), (5, 0)]), 2);
        assert_eq!(chosen(&[(1, 20), (9, 40), (5, 20)]), 1);
    }

    #[test]
    fn a_job_whose_objects_nobody_holds_goes_to_the_least_loaded() {
        assert_eq!(chosen(&[(0, 3), (0, 1), (0, 2)]), 1);
        assert_eq!(chosen(&[(0, 0), (0, 0)]), 0);
    }
}
