//! Who is alive, as one coordinator hears it, and what should follow from that.
//!
//! A mistake here costs a needless failover and never data: the seal is what fences a node.

use std::collections::{BTreeMap, BTreeSet};

use atoll_placement::{Live, Member, MoveReason, NodeId, Stance, Table};
use atoll_runtime::lease::Timing;
use tokio::time::Instant;

/// An unbroken run of healthy heartbeats.
struct Run {
    member: Member,
    joining: bool,
    stance: Stance,
    working_bytes: u64,
    began: Instant,
    last: Instant,
}

impl Run {
    fn timing(&self) -> Timing {
        Timing { lease: self.member.lease }
    }

    fn is_current(&self, now: Instant) -> bool {
        now - self.last <= self.member.lease / 2
    }
}

/// What the leader should do now.
#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// Members to seal and evict.
    pub(crate) failed: Vec<Member>,
    /// Nodes to admit.
    pub(crate) joining: Vec<Member>,
    /// Nodes that may give and take buckets.
    pub(crate) live: Live,
    /// Those of the failed that had said that they would stop, and own nothing.
    pub(crate) departed: Vec<NodeId>,
}

#[derive(Default)]
pub(crate) struct Liveness {
    runs: BTreeMap<NodeId, Run>,
    /// When each member was first seen in the table. Silence counts from then.
    listed_since: BTreeMap<NodeId, Instant>,
    gone: BTreeSet<NodeId>,
}

impl Liveness {
    /// Takes the heartbeat of a node that has a lease.
    pub(crate) fn hear(&mut self, member: Member, joining: bool, stance: Stance, now: Instant) {
        let run = self.runs.get(&member.id).filter(|run| run.is_current(now));
        let began = run.map_or(now, |run| run.began);
        self.runs
            .insert(member.id, Run { member, joining, stance, working_bytes: 0, began, last: now });
    }

    /// Notes the room on the volume that a node needs to go on, and returns what all need together.
    pub(crate) fn add_up_working_bytes(&mut self, node: NodeId, bytes: u64) -> u64 {
        self.runs.entry(node).and_modify(|run| run.working_bytes = bytes);
        self.runs.values().map(|run| run.working_bytes).sum()
    }

    pub(crate) fn report_gone(&mut self, node: NodeId) {
        self.gone.insert(node);
    }

    pub(crate) fn judge(&mut self, table: &Table, now: Instant) -> Verdict {
        self.runs.retain(|id, run| table.member(*id).is_some() || run.is_current(now));
        self.gone.retain(|id| table.member(*id).is_some() || self.runs.contains_key(id));
        self.listed_since.retain(|id, _| table.member(*id).is_some());
        for member in &table.members {
            self.listed_since.entry(member.id).or_insert(now);
        }

        let live = || {
            self.runs
                .values()
                .filter(|run| run.is_current(now) && !self.gone.contains(&run.member.id))
        };
        let newcomers =
            || live().filter(|run| run.joining && table.member(run.member.id).is_none());
        // Waiting for one newcomer's second heartbeat lets nodes that start together join together,
        // so that no bucket moves. It also passes over a stray heartbeat from a dead one.
        let is_time = newcomers().any(|run| run.last - run.began >= run.timing().heartbeat() / 2);
        let joining: Vec<_> =
            newcomers().filter(|_| is_time).map(|run| run.member.clone()).collect();

        let has_failed = |member: &&Member| {
            let last = self.runs.get(&member.id).map(|run| run.last);
            let silence = now - last.unwrap_or(self.listed_since[&member.id]);
            // Silence means something only if another node was heard throughout. If not, the fault
            // may be this coordinator's or the volume's, and nobody could take over anyway.
            let witnessed = live()
                .any(|run| run.member.id != member.id && run.last - run.began >= member.lease);
            let restarted =
                joining.iter().any(|newcomer| newcomer.contact.name == member.contact.name);
            self.gone.contains(&member.id)
                || (witnessed && silence > member.lease)
                || (restarted && (last.is_none() || silence > member.lease / 2))
        };
        let failed: Vec<_> = table.members.iter().filter(has_failed).cloned().collect();
        let has_departed = |id: &NodeId| {
            let is_stopping =
                self.runs.get(id).is_some_and(|run| run.stance.draining == Some(MoveReason::Stop));
            is_stopping && table.share_of(*id) == 0
        };
        let departed = failed.iter().map(|member| member.id).filter(has_departed).collect();
        let live = live().map(|run| (run.member.id, run.stance)).collect();
        Verdict { failed, joining, live, departed }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use atoll_placement::Contact;

    use super::*;

    const BEAT: Duration = Duration::from_millis(250);

    /// The node `id`, where 1 and 11 are two starts under one name.
    fn node(id: u64) -> Member {
        let contact = Contact { name: format!("node-{}", id % 10), ..Contact::default() };
        Member { id: NodeId(id), contact, group: "home".into(), lease: BEAT * 8 }
    }

    /// With members 1 and 2: each phase is some beats in which some nodes are heard. Returns those
    /// that were ever judged failed.
    fn failed_after(phases: &[(u32, &[u64])]) -> Vec<u64> {
        let (mut table, mut liveness, mut now) =
            (Table::default(), Liveness::default(), Instant::now());
        (1..=2).for_each(|id| table.admit(node(id)));
        let mut failed = BTreeSet::new();
        for &(beats, heard) in phases {
            for _ in 0..beats {
                now += BEAT;
                heard
                    .iter()
                    .for_each(|&id| liveness.hear(node(id), id > 2, Stance::default(), now));
                failed.extend(liveness.judge(&table, now).failed.iter().map(|member| member.id.0));
            }
        }
        failed.into_iter().collect()
    }

    #[test]
    fn a_node_fails_after_a_lease_of_silence() {
        assert_eq!(failed_after(&[(20, &[1, 2]), (8, &[2])]), [0; 0]);
        assert_eq!(failed_after(&[(20, &[1, 2]), (9, &[2])]), [1]);
    }

    #[test]
    fn a_coordinator_that_heard_nobody_blames_nobody() {
        assert_eq!(failed_after(&[(20, &[1, 2]), (99, &[]), (2, &[2]), (20, &[1, 2])]), [0; 0]);
    }

    #[test]
    fn a_new_start_replaces_a_silent_one_but_not_a_live_one() {
        assert_eq!(failed_after(&[(2, &[11])]), [1]);
        assert_eq!(failed_after(&[(20, &[1, 2]), (20, &[1, 2, 11])]), [0; 0]);
    }
}
