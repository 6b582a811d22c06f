//! What is observed of the processes of one set.

use std::cmp::Reverse;
use std::time::Duration;

use atoll_placement::MoveReason;
use backon::{BackoffBuilder, ExponentialBuilder};

use super::{Action, Fit, Health, Observed, Running};
use crate::resolve::{Process, ProcessSet, Role};

const RESTS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(250))
    .with_max_delay(Duration::from_secs(10))
    .without_max_times();

/// Whether a node drains because of an earlier decision, as opposed to a user's wish.
pub(super) fn is_leaving(node: &Running) -> bool {
    matches!(node.drain, Some(MoveReason::ScaleIn | MoveReason::Roll))
}

pub(crate) struct Members<'a> {
    pub(super) set: &'a ProcessSet,
    observed: Vec<(&'a str, &'a Observed)>,
}

impl<'a> Members<'a> {
    pub(crate) fn of(set: &'a ProcessSet, all: &'a [(String, Observed)]) -> Self {
        let own = all.iter().filter(|(name, _)| set.number_of(name).is_some());
        Self { set, observed: own.map(|(name, state)| (name.as_str(), state)).collect() }
    }

    pub(super) fn wanted(&self) -> usize {
        self.set.wanted() as usize
    }

    pub(super) fn running(&self) -> impl Iterator<Item = (&'a str, &'a Running)> {
        self.observed.iter().filter_map(|(name, state)| match state {
            Observed::Running(process) => Some((*name, process)),
            _ => None,
        })
    }

    pub(crate) fn ready(&self) -> usize {
        self.running().filter(|(_, process)| process.health == Health::Ready).count()
    }

    pub(super) fn is_rolling(&self) -> bool {
        self.running().any(|(_, process)| process.fit == Fit::Outdated)
    }

    pub(super) fn clear_away(&self) -> impl Iterator<Item = Action> {
        self.observed.iter().filter_map(|(name, state)| match state {
            Observed::Ended { unreported: Some(node), .. } if self.set.is_home() => {
                Some(Action::ReportGone((*name).into(), *node))
            }
            Observed::Failed | Observed::Running(Running { fit: Fit::Foreign, .. }) => {
                Some(Action::Stop((*name).into()))
            }
            _ => None,
        })
    }

    pub(super) fn align_eviction(&self) -> impl Iterator<Item = Action> {
        self.running().filter_map(|(name, node)| {
            let Role::Node { eviction, .. } = self.set.role else { return None };
            (node.eviction? != eviction).then(|| Action::SetEviction(name.into(), eviction))
        })
    }

    /// The processes that could be started now, lowest number first.
    fn free(&self) -> impl Iterator<Item = Process> {
        let is_taken = |process: &Process| {
            self.observed.iter().any(|(name, state)| {
                *name == process.name
                    && (!matches!(state, Observed::Ended { .. }) || is_resting(state))
            })
        };
        self.set.processes().filter(move |process| !is_taken(process))
    }

    pub(super) fn missing(&self) -> impl Iterator<Item = Process> {
        let resting = self.observed.iter().filter(|(_, state)| is_resting(state)).count();
        self.starters(self.wanted().saturating_sub(self.running().count() + resting))
    }

    /// The next processes to start. Those that the load has called for wait for their plan.
    pub(super) fn starters(&self, count: usize) -> impl Iterator<Item = Process> {
        let is_added = |position| self.set.added > 0 && position >= self.set.replicas as usize;
        let staying = self.running().filter(|(_, process)| process.fit == Fit::Current).count();
        let next = self.free().zip(staying..).take(count);
        next.map(move |(process, position)| Process { starts_idle: is_added(position), ..process })
    }

    pub(crate) fn has_surplus(&self) -> bool {
        self.running().count() > self.wanted()
    }

    /// Whether just the wanted processes are there, and none is to be replaced.
    pub(crate) fn is_at_rest(&self) -> bool {
        let is_stopping =
            |(_, state): &(_, &Observed)| **state == Observed::Stopping { overdue: false };
        self.running().count() == self.wanted()
            && !self.is_rolling()
            && !self.observed.iter().any(is_stopping)
    }

    /// The process to do without, if there were one too many.
    pub(crate) fn first_to_leave(&self) -> Option<(&'a str, &'a Running)> {
        self.running().min_by_key(|(name, p)| {
            let (is_needed, number) =
                ((p.drain.is_none(), p.buckets > 0, p.leads), self.set.number_of(name));
            (p.fit == Fit::Current, p.health, !is_leaving(p), is_needed, Reverse(number))
        })
    }

    /// The process that is one too many, if the set can do without it now.
    pub(super) fn leaver(&self) -> Option<(&'a str, &'a Running)> {
        let (name, process) = self.first_to_leave().filter(|_| self.has_surplus())?;
        let others_ready = self.ready() - usize::from(process.health == Health::Ready);
        // One that is not ready may come back. It is not traded for one whose spec has not run.
        let current = || self.running().filter(|(_, p)| p.fit == Fit::Current);
        let is_no_loss = match (process.health, process.fit) {
            (Health::Ready, _) | (Health::Doubtful, Fit::Current) => false,
            (Health::Down, Fit::Current) => true,
            (health, _) => {
                current().all(|(_, p)| p.health == Health::Ready)
                    && (health == Health::Down || current().next().is_some())
            }
        };
        (others_ready >= self.wanted() || is_no_loss).then_some((name, process))
    }
}

/// A process that worked starts again at once. One that keeps failing waits longer each time.
fn is_resting(state: &Observed) -> bool {
    let Observed::Ended { since, failed_starts: failed @ 1.., .. } = state else { return false };
    RESTS.build().nth(*failed as usize - 1).is_some_and(|rest| *since < rest)
}
