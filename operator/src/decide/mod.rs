//! From what should run and what does, to what to do about it. No I/O and no clock.
//!
//! Missing processes start all at once. Processes leave one at a time, and only while enough
//! others are ready: a roll starts each replacement first, so a spec that cannot run stalls it and
//! takes nothing away. A decision follows from the observation alone, so an operator that restarts
//! goes on where it was, and two that act at once choose alike.

mod members;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::internal::InspectResponse;
use atoll_core::stored::SearchKey;
use atoll_placement::{MoveReason, NodeId};

pub(crate) use self::members::Members;
use self::members::is_leaving;
use crate::resolve::{Cluster, Process};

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

fn digest(keys: &[SearchKey]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default()
        .hash_one(Vec::from_iter(keys.iter().map(|key| (&key.directory, &key.columns))))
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

/// Decides for one cluster. `observed` is by process name; one name may have both ended and run
/// again. The result is empty when all is as it should be, and while there is nothing to do but wait.
pub fn decide(cluster: &Cluster, observed: &[(String, Observed)]) -> Vec<Action> {
    let sets = Vec::from_iter(cluster.sets.iter().map(|set| Members::of(set, observed)));
    let mut actions = Vec::from_iter(sets.iter().flat_map(Members::clear_away));
    if sets.iter().flat_map(Members::running).any(|(_, process)| process.fit == Fit::Foreign) {
        return actions;
    }
    actions.extend(sets.iter().flat_map(Members::missing).map(Action::Start));
    actions.extend(sets.iter().flat_map(Members::align_eviction));
    let wanted = digest(&cluster.search_keys);
    let differs = |(_, node): &(&str, &Running)| node.search_keys.is_some_and(|own| own != wanted);
    let differing = sets.iter().flat_map(Members::running).find(differs);
    actions.extend(differing.map(|(name, _)| Action::SetSearchKeys(name.into())));

    let is_stopping = |(_, state): &(String, _)| *state == Observed::Stopping { overdue: false };
    if !observed.iter().any(is_stopping) && !actions.iter().any(|a| matches!(a, Action::Stop(_))) {
        actions.extend(change_one(&sets));
    }
    actions
}

/// The next step of a roll or of a scale-in.
fn change_one(sets: &[Members]) -> Vec<Action> {
    // Coordinators roll last. But nodes cannot get ready without one.
    let rolling = sets.iter().filter(|set| set.is_rolling());
    let rolling = rolling.min_by_key(|set| match set.set.is_nodes() {
        false if set.ready() == 0 => 0,
        true if set.set.is_home() => 1,
        true => 2,
        false => 3,
    });
    let mut changing = rolling.into_iter().chain(sets.iter().filter(|set| !set.is_rolling()));
    let leaver = changing.find_map(Members::leaver);

    let nodes = || sets.iter().filter(|set| set.set.is_home()).flat_map(Members::running);
    let staying = || nodes().filter(|(name, _)| leaver.is_none_or(|leaver| leaver.0 != *name));
    let mut actions = Vec::from_iter(
        staying()
            .filter(|(_, node)| is_leaving(node))
            .map(|(name, _)| Action::Restore(name.into())),
    );
    let has_taker = staying().any(|(_, node)| node.health == Health::Ready && node.drain.is_none());
    match leaver {
        Some((name, node)) if node.health == Health::Ready && node.buckets > 0 && has_taker => {
            let reason =
                if node.fit == Fit::Current { MoveReason::ScaleIn } else { MoveReason::Roll };
            actions.extend(node.drain.is_none().then(|| Action::Drain(name.into(), reason)));
        }
        Some((name, _)) if actions.is_empty() => actions.push(Action::Stop(name.into())),
        Some(_) => {}
        None => {
            let full = rolling.filter(|set| set.running().count() == set.wanted());
            actions.extend(full.and_then(|set| set.starters(1).next()).map(Action::Start));
        }
    }
    actions
}

#[cfg(test)]
pub(crate) mod tests;
