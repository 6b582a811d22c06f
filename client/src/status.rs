//! How a cluster is doing.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use atoll_api::v1;

/// The processes in the ownership table, each as it answered just now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// In order of name.
    pub coordinators: Vec<CoordinatorStatus>,
    /// In order of name. An evicted node is not among them.
    pub nodes: Vec<NodeStatus>,
    /// Those that nobody has dismissed.
    pub losses: Vec<Loss>,
}

/// With `durability: Memory`, a node has died together with both that kept its latest writes.
/// Those that it acknowledged between two times, by its own clock, may be lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss(pub(crate) v1::Loss);

impl Loss {
    /// The name of that node.
    pub fn node(&self) -> &str {
        &self.0.node
    }

    /// The two times.
    pub fn period(&self) -> Range<SystemTime> {
        let time = |ms| UNIX_EPOCH + Duration::from_millis(ms);
        time(self.0.from_ms)..time(self.0.until_ms)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How a coordinator is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CoordinatorStatus {
    /// Its name.
    pub name: String,
    /// Whether it leads.
    pub leader: bool,
    /// Whether it answers and can do its job.
    pub ready: bool,
    /// The process id on its machine.
    pub pid: u32,
    /// Its gRPC port, as `HOST:PORT`.
    pub grpc: String,
    /// Its metrics and probes, as `HOST:PORT`.
    pub metrics: String,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// How a node is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// Its buddy group.
    pub group: String,
    /// Whether it answers and can serve.
    pub ready: bool,
    /// The process id on its machine.
    pub pid: u32,
    /// How many buckets it owns.
    pub buckets: u32,
    /// Whether it wants to own none.
    pub draining: bool,
    /// Whether it is in a remote group. Such a node is listed while it has a lease from home.
    pub remote: bool,
    /// Its gRPC port, as `HOST:PORT`.
    pub grpc: String,
    /// Its Redis port, as `HOST:PORT`, if it has one.
    pub resp: Option<String>,
    /// Its metrics and probes, as `HOST:PORT`.
    pub metrics: String,
    /// What is wrong with it.
    pub problem: Option<String>,
}

impl ClusterStatus {
    pub(crate) fn from_wire(status: v1::StatusResponse) -> Self {
        let coordinator =
            |v1::CoordinatorStatus { name, leader, ready, pid, grpc, metrics, problem }| {
                CoordinatorStatus { name, leader, ready, pid, grpc, metrics, problem }
            };
        let node = |node: v1::NodeStatus| NodeStatus {
            name: node.name,
            group: node.group,
            ready: node.ready,
            pid: node.pid,
            buckets: node.buckets,
            draining: node.draining,
            remote: node.remote,
            grpc: node.grpc,
            resp: node.resp,
            metrics: node.metrics,
            problem: node.problem,
        };
        Self {
            coordinators: status.coordinators.into_iter().map(coordinator).collect(),
            nodes: status.nodes.into_iter().map(node).collect(),
            losses: status.losses.into_iter().map(Loss).collect(),
        }
    }
}
