//! What a back end sees of a process, which is the input of a decision.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::internal::InspectResponse;
use atoll_core::stored::SearchKey;
use atoll_placement::{MoveReason, NodeId};

/// What a back end knows of a process that it has started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observed {
    /// It is there, or the back end is still starting it.
    Running(Running),
    /// It has been told to stop.
    Stopping {
        /// Whether it has had its time. Its machine is then probably dead.
        overdue: bool,
    },
    /// It will not run again, and holds its name until it is stopped.
    Failed,
    /// It has ended, and its name is free.
    Ended {
        /// The id that it ran under, until the coordinators have been told.
        unreported: Option<NodeId>,
        /// How long ago.
        since: Duration,
        /// How many starts in a row ended before they were ready.
        failed_starts: u32,
    },
}

/// How a process is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Running {
    /// Whether it can do its job.
    pub health: Health,
    /// Whether it is as the resources say.
    pub fit: Fit,
    /// Whether it is the coordinator that leads.
    pub leads: bool,
    /// The buckets that it owns, or is about to.
    pub buckets: u32,
    /// Why it wants to own none, if so.
    pub drain: Option<MoveReason>,
    /// A home node's policy, if it has said.
    pub eviction: Option<Eviction>,
    /// A hash of the volume's search keys, if it has said.
    pub search_keys: Option<u64>,
}

/// Whether a process can do its job, with the worst first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    /// No.
    #[default]
    Down,
    /// It and its back end disagree, it does not answer, or it reports a problem.
    Doubtful,
    /// Yes.
    Ready,
}

/// Whether a process is as the resources say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fit {
    /// It is.
    #[default]
    Current,
    /// It has an earlier spec.
    Outdated,
    /// It serves another volume, so it must not share an address with the others.
    Foreign,
}

impl Running {
    /// Takes the rest from what the process has said, if anything.
    pub(crate) fn new(health: Health, fit: Fit, answer: Option<&InspectResponse>) -> Self {
        Self {
            health,
            fit,
            leads: answer.is_some_and(|answer| answer.leader),
            buckets: answer.map_or(0, |answer| answer.buckets),
            drain: answer.and_then(|answer| Some(answer.drain.as_ref()?.move_reason())),
            eviction: answer.and_then(|answer| answer.eviction.map(|_| answer.eviction().into())),
            search_keys: answer.and_then(|answer| Some(digest(&answer.search_keys.as_ref()?.keys))),
        }
    }
}

/// A hash by which two lists of search keys are compared.
pub(super) fn digest(keys: &[SearchKey]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default()
        .hash_one(Vec::from_iter(keys.iter().map(|key| (&key.directory, &key.columns))))
}
