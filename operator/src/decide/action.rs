//! The outcome of a decision.

use atoll_api::Eviction;
use atoll_placement::{MoveReason, NodeId};

use crate::resolve::Process;

/// A step for a back end to take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Start a process that is not running.
    Start(Process),
    /// Have the node of this name hand its buckets over, because it is to stop.
    Drain(String, MoveReason),
    /// End the drain of a node that is to stay after all.
    Restore(String),
    /// Have the node of this name evict by another policy.
    SetEviction(String, Eviction),
    /// Have the node of this name store the declared search keys, for all nodes.
    SetSearchKeys(String),
    /// Stop the process of this name.
    Stop(String),
    /// Tell the coordinators that a node has ended, so that they need not wait for its silence.
    ReportGone(String, NodeId),
}

impl Action {
    /// The name of the process that it concerns.
    pub fn subject(&self) -> &str {
        match self {
            Self::Start(Process { name, .. })
            | Self::Drain(name, _)
            | Self::Restore(name)
            | Self::SetEviction(name, _)
            | Self::SetSearchKeys(name)
            | Self::Stop(name)
            | Self::ReportGone(name, _) => name,
        }
    }
}
