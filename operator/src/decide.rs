//! From what should run and what does, to what to do about it. No I/O and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use atoll_placement::NodeId;

use crate::resolve::{Cluster, Process, Role};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

/// What a back end knows of a process that it has started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observed {
    /// It is there.
    Running {
        /// Whether it says that it can do its job.
        ready: bool,
    },
    /// It has ended.
    Ended {
        /// The id that it ran under, until the coordinators have been told.
        unreported: Option<NodeId>,
        /// How long ago.
        since: Duration,
        /// How many starts in a row ended before they were ready.
        failed_starts: u32,
    },
}

/// A step for a back end to take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Start a process that is not running.
    Start(Process),
    /// Tell the coordinators that a node has ended, so that they need not wait for its silence.
    ReportGone {
        /// Its name.
        name: String,
        /// The start that ended.
        node: NodeId,
    },
}

/// What to do, and how things stand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    /// Empty when all is as it should be.
    pub actions: Vec<Action>,
    /// Whether every process that should run is ready.
    pub ready: bool,
}

/// Decides for one cluster. `observed` is by process name.
pub fn decide(cluster: &Cluster, observed: &BTreeMap<String, Observed>) -> Decision {
    let mut actions = Vec::new();
    for process in &cluster.processes {
        match observed.get(&process.name) {
            None => actions.push(Action::Start(process.clone())),
            Some(Observed::Running { .. }) => {}
            Some(Observed::Ended { unreported, since, failed_starts }) => {
                if let (Role::Node { .. }, Some(node)) = (&process.role, unreported) {
                    actions.push(Action::ReportGone { name: process.name.clone(), node: *node });
                }
                if *since >= backoff(*failed_starts) {
                    actions.push(Action::Start(process.clone()));
                }
            }
        }
    }
    let is_ready =
        |process: &Process| observed.get(&process.name) == Some(&Observed::Running { ready: true });
    Decision { actions, ready: cluster.processes.iter().all(is_ready) }
}

/// A process that worked starts again at once. One that keeps failing waits longer each time.
fn backoff(failed_starts: u32) -> Duration {
    match failed_starts.checked_sub(1) {
        None => Duration::ZERO,
        Some(doublings) => {
            FIRST_BACKOFF.saturating_mul(1 << doublings.min(16)).min(LONGEST_BACKOFF)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::Manifest;

    const READY: Observed = Observed::Running { ready: true };

    /// The decision for the quickstart, with all ready but the process `name`.
    fn check(name: &str, state: Option<Observed>, expected: &[&str]) {
        let cluster = Manifest::quickstart().cluster().unwrap();
        let mut observed: BTreeMap<_, _> =
            cluster.processes.iter().map(|p| (p.name.clone(), READY)).collect();
        observed.remove(name).unwrap();
        observed.extend(state.clone().map(|state| (name.to_owned(), state)));

        let decision = decide(&cluster, &observed);
        let words = decision.actions.iter().map(|action| match action {
            Action::Start(process) if process.name == name => "start",
            Action::ReportGone { node: NodeId(7), .. } => "report",
            other => panic!("{other:?}"),
        });
        assert_eq!(Vec::from_iter(words), expected);
        assert_eq!(decision.ready, state == Some(READY));
    }

    fn ended(unreported: Option<NodeId>, since_ms: u64, failed_starts: u32) -> Option<Observed> {
        Some(Observed::Ended { unreported, since: Duration::from_millis(since_ms), failed_starts })
    }

    #[test]
    fn a_settled_cluster_needs_nothing() {
        check("quickstart-node-1", Some(READY), &[]);
        check("quickstart-node-1", Some(Observed::Running { ready: false }), &[]);
    }

    #[test]
    fn a_missing_process_is_started() {
        check("quickstart-coordinator-1", None, &["start"]);
    }

    #[test]
    fn a_dead_node_is_reported_and_started_again_at_once() {
        check("quickstart-node-1", ended(Some(NodeId(7)), 0, 0), &["report", "start"]);
        check("quickstart-coordinator-0", ended(Some(NodeId(7)), 0, 0), &["start"]);
    }

    #[test]
    fn a_process_that_keeps_failing_waits_longer_each_time() {
        check("quickstart-node-1", ended(None, 999, 3), &[]);
        check("quickstart-node-1", ended(None, 1000, 3), &["start"]);
        check("quickstart-node-1", ended(None, 10_000, 99), &["start"]);
    }
}
